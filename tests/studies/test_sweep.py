from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import virmalab as vl

PAIR = vl.Model(
    parameters={"p_a": 0.1, "p_b": 0.2},
    components={
        name: {"states": ["ok", "failed"], "transitions": {"ok": {"failed": f"p_{name}"}}} for name in "ab"
    },
    failure="a == failed and b == failed",
)
BOTH = "final(a == failed and b == failed)"


def test_a_map_shows_where_a_limit_is_broken():
    limit = f"{BOTH} <= 0.25"
    with ThreadPoolExecutor(2) as executor:
        result = vl.sweep(
            PAIR,
            {"p_a": "0:1", "p_b": "0:1:0.1"},
            measures=BOTH,
            subject_to=limit,
            points=11,
            executor=executor,
        )
    product = result.table.index.to_frame().prod(axis=1)
    assert result.table[BOTH].tolist() == pytest.approx(product.tolist())
    assert result.table[limit].tolist() == (product <= 0.25).tolist()
    boundary = result.plot().collections[-1].get_paths()[0].vertices
    assert boundary.prod(axis=1) == pytest.approx(np.full(len(boundary), 0.25))


def test_a_sweep_reports_the_points_that_the_model_forbids(cli, tmp_path):
    asked = ("sweep", "production_static", "--vary", "theta1=0:1:0.5")
    assert cli(*asked, "--json").json["measures"]["total(production)"][::2] == [
        pytest.approx(0.93 * 0.97),
        None,
    ]
    assert "does not allow 1 of the points" in cli(*asked, "--out", tmp_path / "curve.png").out
    result = cli(*asked, "--subject-to", "total(production) >= 0.5", "--json").json
    assert result["limits"]["total(production) >= 0.5"][::2] == [True, None]
    assert "does not allow 1 of the points" in result["notes"][0]


def test_a_sampled_sweep_says_where_it_cannot_tell_whether_a_limit_holds():
    result = vl.sweep(
        PAIR, {"p_a": [1e-5, 0.9]}, subject_to="unreliability() <= 1e-7", method="sample", runs=500
    )
    assert result.table["unreliability() stderr"].iloc[1] == pytest.approx(
        (0.18 * 0.82 / 500) ** 0.5, rel=0.2
    )
    assert result.notes[0].startswith("At p_a = 1e-05, `unreliability() <= 1e-7` is not demonstrated")


def test_a_sweep_takes_states():
    result = vl.sweep(PAIR, {"a": ["ok", "failed"], "p_b": [0.5, 0.2]}, measures=BOTH)
    assert result.table[BOTH].tolist() == pytest.approx([0.02, 0.05, 0.2, 0.5])
    assert len(result.plot().get_xticklabels()) == 2
