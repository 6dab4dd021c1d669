"""What `check` says of priors, periods and file names."""

import pytest

import virmalab as vl


def wheel(priors=None, **parameters):
    return vl.Model(
        time={"unit": "km", "step": 10_000, "horizon": 500_000},
        parameters={"life": 250_000, "pod": 0.8, "period": 50_000} | parameters,
        priors=priors or {},
        components={"wheel": {"states": ["ok", "worn"], "sojourn": {"ok": "exponential(mean=life)"}}},
        inspections={
            "visit": {
                "of": "wheel",
                "when": "every(period)",
                "readings": {"worn": {"worn": "pod", "ok": "rest"}},
            }
        },
    )


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"lif": "between(1, 2)"}, "priors.lif.*did you mean `life`"),
        ({"pod": "beta(8)"}, "priors.pod.*`b`"),
        ({"pod": "betta(8, 2)"}, "did you mean `beta`"),
        ({"life": "between(9, 3)"}, "the low end, then a higher one"),
    ],
)
def test_a_wrong_prior_is_refused(priors, message):
    with pytest.raises(vl.ModelError, match=message):
        vl.check(wheel(priors))


def test_a_prior_in_per_cent_draws_a_warning():
    assert vl.check(wheel({"pod": "between(0.6, 0.9)", "life": "normal(1e5, 1e5)"})).warnings == ()
    (warning,) = vl.check(wheel({"pod": "between(60, 90)"})).warnings
    assert "priors.pod: this reaches 60, where the probability of `worn` is 60" in warning


def test_a_period_under_one_step_draws_a_warning():
    assert [vl.check(wheel(period=period)).warnings for period in (10_000, "never")] == [(), ()]
    (warning,) = vl.check(wheel(period=50)).warnings
    assert warning.startswith("`visit` has a period of 50 km, under the step")


def test_a_file_named_without_its_ending_is_suggested(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wheel().save("wheel.yaml")
    assert "did you mean `wheel.yaml`?" in cli("check", "wheel").err


@pytest.mark.parametrize("part", ["minimize", "subject_to", "vary"])
def test_a_part_of_a_search_may_stand_alone(part):
    def model(name):
        search = {"minimize": [name], "subject_to": [f"{name} <= 3"], "vary": {name: [1, 2]}}
        return vl.Model(parameters={"fee": 1}, indicators={"cost": "fee"}, search={part: search[part]})

    assert not vl.check(model("fee")).warnings
    with pytest.raises(vl.ModelError, match="`fees`"):
        vl.check(model("fees"))


@pytest.mark.parametrize(
    ("effect", "warns"),
    [
        ("ok", True),
        ("initial", True),
        ({"cracked": 0.1, "ok": "rest"}, False),
        ("cracked if t > 5 else ok", False),
    ],
)
def test_a_state_that_nothing_leads_to_draws_one_warning(effect, warns):
    disc = {"copies": 2, "states": ["ok", "worn", "cracked"], "sojourn": {"ok": "exponential(mean=9)"}}
    model = vl.Model(
        time={"horizon": 9},
        components={"disc": disc},
        actions={"change": {"when": "every(3)", "effect": {"disc": effect}}},
    )
    found = [warning.partition(";")[0] for warning in vl.check(model).warnings]
    assert found == ["components.disc: nothing leads to `cracked`"] * warns
