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
        return min(vl.evaluate(own).measure("long_run(rate(cost))") for own in policies)

    assert least(C_inspection=found.break_even) == pytest.approx(least(policy="block"), rel=1e-3)
    assert (found.gain > 0) == (today < found.break_even)
    assert found.gain_stderr == found.break_even_stderr == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "name the inspection"),
        ({"inspection": "tset"}, "did you mean `test`"),
        ({"inspection": "test", "price": "limit"}, "only the indicators read"),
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
    done = cli("worth", path, "test", "--method", "sample", "--set", "C_test=20", "--json")
    found = done.json
    assert found["gain"] == pytest.approx(-12, abs=0.4)
    assert found["break_even"] == pytest.approx(8, abs=0.4)
