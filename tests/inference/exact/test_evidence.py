import numpy as np
import pytest

import virmalab as vl


def chain(horizon, **sections):
    item = {
        "states": ["ok", "bad"],
        "initial": {"bad": 0.2, "ok": "rest"},
        "transitions": {"ok": {"bad": 0.1}},
    }
    alarm = {
        "of": "item",
        "states": ["quiet", "rings"],
        "readings": {"ok": {"rings": 0.1, "quiet": "rest"}, "bad": {"rings": 0.8, "quiet": "rest"}},
    }
    return vl.Model(
        time={"horizon": horizon, "effects": "next_step"},
        components={"item": item},
        inspections={"alarm": alarm},
        **sections,
    )


def test_an_uncertain_observation():
    result = vl.evaluate(chain(2), given={"item@1": {"ok": 1, "bad": 4}})
    assert result.marginal("item")["bad"].tolist() == pytest.approx([0.5, 0.55])
    assert result.log_likelihood == pytest.approx(np.log(1.6))


def test_an_alarm_and_an_exact_copy():
    model = chain(1, variables={"copy": {"states": ["ok", "bad"], "value": "item"}})
    assert vl.evaluate(model, given="alarm=rings").marginal("copy")["bad"].item() == pytest.approx(2 / 3)


def test_filtered_figures_give_no_mean_life():
    found = vl.evaluate(chain(3, failure="item == bad"), given="item@2=ok", filtered=True)
    assert found.reliability["reliability"].tolist() == pytest.approx([0.8, 1, 0.9])
    assert found.reliability["residual_life_at_least"].isna().all()
    assert found.to_dict()["mean_time_to_failure_at_least"] is None


def test_a_model_with_no_indicators_saves_its_states(tmp_path):
    vl.evaluate(chain(3)).save(tmp_path / "states.csv")
    assert "item=bad" in (tmp_path / "states.csv").read_text("utf-8")


def test_filtering_uses_only_the_past():
    smoothed, filtered = (
        vl.evaluate(chain(3), given="item@2=ok", filtered=online) for online in (False, True)
    )
    assert smoothed.marginal("item")["bad"].tolist() == pytest.approx([0, 0, 0.1])
    assert filtered.marginal("item")["bad"].tolist() == pytest.approx([0.2, 0, 0.1])


def test_evidence_on_the_initial_state():
    assert vl.evaluate(chain(2), given="item@0=ok").marginal("item")["bad"].tolist() == pytest.approx(
        [0, 0.1]
    )


def test_the_published_static_network():
    result = vl.evaluate("production_static", given=["C1=ok", "C2=failed"])
    assert result.marginal("output").iloc[0].tolist() == pytest.approx([0.8, 0, 0.2])
    either = vl.evaluate("production_static", given="C1=degraded|failed")
    assert either.marginal("C1").iloc[0].tolist() == pytest.approx([0, 10 / 17, 7 / 17])


def test_the_published_markov_chain():
    system = vl.evaluate("production_markov").marginal("system")
    assert system.loc[2].tolist() == pytest.approx([0.836, 0.094, 0.07], abs=1e-3)
    assert system.loc[5].tolist() == pytest.approx([0.342602, 0.132157, 0.525241], abs=1e-6)
    assert system.loc[6].tolist() == pytest.approx([1, 0, 0])


def test_ten_thousand_slices_of_evidence_do_not_underflow():
    rings = np.random.default_rng(1).random(10_000) < 0.5
    result = vl.evaluate(
        chain(10_000), given=[f"alarm@{n}={'rings' if rung else 'quiet'}" for n, rung in enumerate(rings, 1)]
    )
    if_ok, if_bad = np.log(np.where(rings, 0.1, 0.9)), np.log(np.where(rings, 0.8, 0.2))
    # One history for each number of slices spent ok.
    spent = np.arange(10_001)
    prior = np.where(
        spent == 0, np.log(0.2), np.log(0.8) + (spent - 1) * np.log(0.9) + np.log(0.1) * (spent < 10_000)
    )
    histories = prior + np.cumsum([0, *if_ok]) + if_bad.sum() - np.cumsum([0, *if_bad])
    total = np.logaddexp.reduce(histories)
    assert result.log_likelihood == pytest.approx(total, rel=1e-12)
    assert result.marginal("item")["bad"].to_numpy() == pytest.approx(
        np.cumsum(np.exp(histories - total))[:-1], abs=1e-9
    )


def test_evidence_can_revive_what_would_be_negligible():
    model = vl.Model(
        time={"horizon": 3},
        components={"item": {"states": ["ok", "bad"], "transitions": {"ok": {"bad": 1e-60}}}},
    )
    assert vl.evaluate(model, given="item@3=bad").marginal("item")["bad"].tolist() == pytest.approx(
        [1 / 3, 2 / 3, 1]
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["visit@5=worn", "visit@10=new", "visit@15=new"], "`visit@10=new` cannot hold after"),
        (["item@5=new", "visit@5=worn", "mode@5=fast"], "`visit@5=worn` cannot hold"),
        (["visit@7=new"], "`visit@7=new` cannot hold"),
        (["visit@5=wron"], "did you mean `worn`"),
        (["vist@5=worn"], "did you mean `visit`"),
        (["visit=worn"], "say when"),
        (["visit@500=worn"], "longer `horizon`"),
    ],
)
def test_evidence_that_cannot_be_taken(given, message):
    with pytest.raises(vl.VirmalabError, match=message):
        vl.evaluate("two_modes", given=given)
