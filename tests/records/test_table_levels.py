import pytest

import virmalab as vl

BY_STATE = "{ok: {ok: 0.9, bad: rest}, bad: bad}"
BY_LOAD = f"{{low: {BY_STATE}, high: {BY_STATE}}}"


@pytest.mark.parametrize(("file", "given"), [("n2", "Load, prev(State)"), ("n2b", "prev(State), Load")])
def test_a_parent_that_given_lacks_is_named(run, file, given):
    message = run("table-parent-missing", f"check {file}.yaml").err
    assert "one level deeper than `given`: `low`, `high` are states of `Load`" in message
    assert f"`given: [{given}]`" in message


@pytest.mark.parametrize(
    ("given", "table", "message"),
    [
        ("Load", BY_LOAD, "one level deeper than `given`: `ok`, `bad` are states of `prev(State)`"),
        ("prev(State)", "{ok: {low: ok, high: bad}, bad: bad}", "Write `given: [prev(State), Load]`"),
        ("prev(State)", f"{{wet: {BY_STATE}, dry: {BY_STATE}}}", "`wet`, `dry` are states of some node"),
        ("Load, prev(State)", BY_STATE, "one level short of `given`: it has no rows for `Load`"),
        ("Load, prev(State)", "{low: {ok: 1}, high: {ok: 0.5, bad: 0.5}}", "no rows for `prev(State)`"),
        ("prev(State), Load", BY_LOAD, "not in the order of `given`: from the outside in"),
        ("Load, prev(State)", BY_LOAD.replace("high", "hihg"), "unknown state `hihg`"),
        ("Load, prev(State)", BY_LOAD.replace("bad: rest", "bda: rest"), "unknown state `bda`"),
        ("Load, prev(State)", f"{{low: {BY_STATE}}}", "no row for `Load` = `high`"),
    ],
)
def test_a_table_is_set_against_given(tmp_path, given, table, message):
    (path := tmp_path / "model.yaml").write_text(
        "time: {horizon: 3}\nvariables:\n"
        "  Load: {states: [low, high], probabilities: {low: 0.5, high: 0.5}}\n"
        f"  State: {{states: [ok, bad], given: [{given}], table: {table}}}\n"
    )
    with pytest.raises(vl.ModelError) as caught:
        vl.load(path)
    assert message in str(caught.value)
