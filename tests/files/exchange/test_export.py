import pytest
from pgmpy import readwrite
from pgmpy.inference import VariableElimination

import virmalab as vl
from tests.oracles.pgmpy_oracle import Oracle
from virmalab.files.exchange import convert

READERS = {"bif": "BIFReader", "xml": "XMLBIFReader", "net": "NETReader", "xdsl": "XDSLReader"}
TRACK = {
    "État_du_rail": {
        "states": ["usé", "use", "hors service"],
        "probabilities": {"usé": 1e-12, "use": 0.3, "hors service": "rest"},
    },
    "Etat_du_rail": {"probability": "1 / 3 if État_du_rail == use else 0.9"},
    "table": {"states": ["only"], "value": "only"},
    "node": {"states": ["a", "b"], "given": ["table"], "table": {"only": {"a": 0.25, "b": 0.75}}},
}


@pytest.mark.parametrize("ending", READERS)
def test_pgmpy_finds_the_same_marginals_in_an_exported_model(tmp_path, ending):
    model = vl.load("production_markov").with_parameters(horizon=2)
    convert(model, tmp_path / f"line.{ending}")
    theirs = VariableElimination(
        getattr(readwrite, READERS[ending])(str(tmp_path / f"line.{ending}")).get_model()
    )
    for node, ours in Oracle(model).marginals(["C1_2", "C3_2", "system_2", "failure_2"]).items():
        found = theirs.query([node], show_progress=False)
        assert dict(zip(found.state_names[node], found.values, strict=True)) == pytest.approx(ours, abs=1e-14)


@pytest.mark.parametrize("ending", READERS)
def test_names_that_a_format_cannot_hold_come_back_with_the_same_probabilities(tmp_path, ending):
    with pytest.warns(vl.VirmalabWarning, match="respelt: `État_du_rail`.*`hors service`"):
        convert(vl.Model(variables=TRACK), tmp_path / f"track.{ending}")
    oracle = Oracle(convert(tmp_path / f"track.{ending}", tmp_path / "back.yaml"))
    expected = {"use_2": 1e-12, "use": 0.3, "hors_service": 0.7 - 1e-12}
    assert oracle.marginal("État_du_rail") == pytest.approx(expected, rel=1e-13, abs=0)
    assert oracle.marginal("Etat_du_rail")["true"] == pytest.approx(0.1 + 0.7 * 0.9)
    assert oracle.marginal("node_")["a"] == pytest.approx(0.25)


def test_the_command_takes_settings_and_slices(cli, tmp_path):
    run = cli("convert", "two_modes", tmp_path / "a.net", "--slices", 2, "--set", "item=failed", "--json")
    assert run.json == {"file": str(tmp_path / "a.net")}
    assert cli("convert", tmp_path / "a.net", tmp_path / "a.yaml").status == 0
    oracle = Oracle(tmp_path / "a.yaml")
    assert oracle.marginal("item_2")["failed"] == 1
    assert "item_3" not in oracle.network


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("rail", "a.dot"), "its name must end in .yaml"),
        (("missing.bif", "a.yaml"), "cannot read missing.bif"),
        (("metro", "a.bif"), "unroll fewer slices"),
        (("rail", "a.yaml", "--slices", 2), "set the `horizon`"),
    ],
)
def test_the_command_says_what_is_wrong(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    run = cli("convert", *arguments)
    assert (run.status, list(tmp_path.iterdir())) == (2, [])
    assert message in run.err
