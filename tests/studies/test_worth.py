import pickle

import pytest

import virmalab as vl

FAULT, LOSS, MEND = 0.2, 100, 10


def one_choice(**parameters):
    """A part is faulty or not. A perfect test spares mending the sound ones, which is worth (1 - FAULT) * MEND."""
    return vl.Model(
        parameters={"limit": 0.5, "C_test": 3, **parameters},
        contexts={"part": {"states": ["sound", "faulty"], "initial": {"faulty": FAULT, "sound": "rest"}}},
        inspections={"test": {"of": "part"}},
        actions={"mend": {"when": "expected(part == faulty) > limit"}},
        indicators={"cost": f"C_test * done(test) + ({MEND} if mend else {LOSS} * (part == faulty))"},
        search={"vary": {"limit": [0.1, 0.5]}, "minimize": ["total(cost)"]},
    )


def test_the_value_of_perfect_information():
    found = vl.worth(one_choice(), "test", method="sample", runs=4000)
    assert found.price == "C_test"
    assert found.table.loc["without", "limit"] == 0.1
    assert abs(found.gain - 5) < 4 * found.gain_stderr < 0.5
    assert abs(found.break_even - 8) < 4 * found.break_even_stderr < 0.5
    assert pickle.loads(pickle.dumps(found)).to_dict() == found.to_dict()
    assert found.plot().get_xlabel() == "C_test"


def test_an_objective_to_raise_gives_the_same_worth():
    lower, higher = (
        vl.worth(one_choice(), "test", method="sample", runs=200, **goal)
        for goal in ({}, {"maximize": "-total(cost)"})
    )
    assert (higher.gain, higher.break_even) == pytest.approx((lower.gain, lower.break_even))


@pytest.mark.parametrize("today", [2, 40])
def test_the_break_even_is_where_the_two_best_policies_tie_whatever_the_price_today(today):
    model = vl.load("gamma_wear").with_parameters(step=1, C_inspection=today)
    vary = {"T": [3, 6, 10, 14], "M": [10, 18]}
    found = vl.worth(model, without={"policy": "block"}, vary=vary, workers=1)

    def least(**settings):
        policies = (model.with_parameters(T=T, M=M, **settings) for T in vary["T"] for M in vary["M"])
        return min(vl.evaluate(policy).measure("long_run(rate(cost))") for policy in policies)

    assert least(C_inspection=found.break_even) == pytest.approx(least(policy="block"), rel=1e-3)
    assert (found.gain > 0) == (today < found.break_even)
    assert found.gain_stderr == found.break_even_stderr == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "name the inspection"),
        ({"inspection": "tset"}, "did you mean `test`"),
        ({"inspection": "test", "price": "limit"}, "changes nothing that happens"),
        ({"without": {"limit": 0.1}, "price": "C_test"}, "still paid"),
        ({"inspection": "test", "minimize": "-total(cost)"}, "no price"),
        ({"inspection": "test", "subject_to": "total(cost) <= 1"}, "meets the limits with the"),
        ({"inspection": "test", "subject_to": "total(cost) <= 9"}, "meets the limits without the"),
    ],
)
def test_what_has_no_worth_is_refused(options, message):
    with pytest.raises(vl.VirmalabError, match=message):
        vl.worth(one_choice(), method="sample", runs=50, **options)


def test_the_command(cli, tmp_path):
    one_choice().save(path := tmp_path / "choice.yaml")
    process = cli("worth", path, "test", "--method", "sample", "--set", "C_test=20", "--json")
    found = process.json
    assert found["gain"] == pytest.approx(-12, abs=0.4)
    assert found["break_even"] == pytest.approx(8, abs=0.4)


def watched(plan="block"):
    """Which of the two periods counts depends on a context."""
    return vl.Model(
        time={"horizon": 24},
        parameters={"period": 12, "gap": 3, "C_look": 1},
        contexts={"plan": {"states": ["block", "watch"], "initial": plan}},
        components={
            "pump": {
                "states": ["ok", "worn", "failed"],
                "sojourn": {"ok": "weibull(shape=3, scale=20)", "worn": "exponential(mean=6)"},
            }
        },
        inspections={"look": {"of": "pump", "when": "plan == watch and every(gap)"}},
        actions={
            "renew": {
                "when": "every(period) if plan == block else look in (worn, failed)",
                "effect": {"pump": "ok"},
            }
        },
        indicators={"cost": {"own": "10 * renew + 40 * (pump == failed)", "looks": "C_look * done(look)"}},
        search={"vary": {"gap": [1, 2, 5], "period": [7, 9, 13]}, "minimize": ["total(cost)"]},
    )


@pytest.mark.parametrize("today", ["block", "watch"])
def test_what_only_another_state_of_a_context_reads_is_searched_too(today):
    def cost(plan, **settings):
        return vl.evaluate(watched(plan).with_parameters(**settings)).measure("total(cost)")

    blind = min(cost("block", period=period) for period in (7, 9, 13))
    free = {gap: cost("watch", gap=gap, C_look=0) for gap in (1, 2, 5)}
    found = vl.worth(watched(today).with_parameters(C_look=0.2), "look", vary={"plan": ["block", "watch"]})
    assert found.gain == pytest.approx(blind - min(paid + 0.2 * (24 // gap) for gap, paid in free.items()))
    assert found.break_even == pytest.approx(max((blind - paid) / (24 // gap) for gap, paid in free.items()))


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"minimize": "total(pump == failed)"}, "No parameter was found"),
        ({"subject_to": "total(cost.looks) <= 20"}, "also counts in a limit"),
        ({"vary": {"plan": ["block", "watch"]}, "vary_without": {"period": [2]}}, "does not tie"),
    ],
)
def test_a_break_even_that_does_not_exist_is_not_given(options, note):
    found = vl.worth(watched("watch"), "look", **options)
    assert found.gain > 0 and found.break_even is None
    assert note in " ".join(found.notes)


def test_limits_need_nothing_to_vary_and_their_doubts_are_told():
    model = vl.Model(**watched("watch").to_dict() | {"search": {"minimize": ["total(cost)"]}})
    risk = vl.evaluate(model.with_parameters(gap="never")).measure("final(pump == failed)")
    found = vl.worth(
        model, "look", subject_to=f"final(pump == failed) <= {risk + 0.06}", method="sample", runs=100
    )
    assert any("is not demonstrated without it" in note for note in found.notes)
    assert found.to_dict()["runs"] == 100
    with pytest.raises(vl.VirmalabError, match="meets the limits without"):
        vl.worth(model, "look", subject_to=f"final(pump == failed) <= {risk - 0.01}")


def test_an_action_that_is_left_with_no_reading_is_named():
    on_reading = one_choice().to_dict() | {
        "variables": {"flagged": "test == faulty"},
        "actions": {"mend": {"when": "flagged"}},
    }
    assert "no reading for `mend` to act on" in vl.worth(vl.Model(**on_reading), "test").notes[0]
    assert "no reading" not in repr(vl.worth(one_choice(), "test", method="sample", runs=50))


def test_large_sampled_amounts_are_written_out():
    costly = one_choice().to_dict() | {"search": {"minimize": ["10000 * total(cost)"]}}
    printed = repr(vl.worth(vl.Model(**costly), "test", method="sample", runs=50))
    assert "±" in printed and "e+" not in printed
