import math
import random

import numpy as np
import pytest

import virmalab as vl
from virmalab.language.units import format_time


def value(text, **time):
    return vl.Model(time=time, parameters={"x": text}, variables={"on": "true"}).parameters["x"]


def series(text, parameters=None, **time):
    model = vl.Model(time=time, parameters=parameters or {}, indicators={"x": text})
    return vl.evaluate(model).series["x"]


def times_when(text, parameters=None, **time):
    found = series(text, parameters, **time)
    return found.index[found == 1].round(9).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "1 + 2 * 3 - 4 / 8",
        "-2 ** 2",
        "2 ** -1",
        "2 ** 3 ** 2",
        "7 // 2 * 3",
        "-7 % 3",
        "12 / 3 / 2",
        "1 - 2 - 3",
        "1 < 2 <= 2 != 3",
        "3 > 2 > 2",
        "not 1 == 2",
        "1 == 1 or 1 == 2 and 1 == 3",
        "5 if 1 > 2 else 6 if 2 > 1 else 7",
        "2 in (1, 2)",
        "2 not in [1, 2]",
        "min(3, 1, 2) + max(1, 2) + abs(-4)",
        "1_000 + .5 + 1e-3",
    ],
)
def test_arithmetic_is_that_of_python(text):
    assert value(text) == pytest.approx(float(eval(text)))


def test_random_arithmetic_is_that_of_python():
    choose = random.Random(1)

    def written(depth):
        if depth == 0:
            return str(choose.randint(1, 9))
        form = choose.choice(["{} + {}", "{} - {}", "{} * {}", "({} - {})", "-{} * {}", "{} / 7 + {}"])
        return form.format(written(depth - 1), written(depth - 1))

    for text in (written(4) for _ in range(40)):
        assert value(text) == pytest.approx(eval(text), abs=1e-9)


def test_functions():
    assert value("exp(1) + log(2) + sqrt(2)") == pytest.approx(math.e + math.log(2) + math.sqrt(2))
    assert value("floor(0.3 / 0.1) + floor(-0.5) + ceil(1.2) + count(true, false, 2 > 1)") == 6


def test_numbers_within_a_billionth_are_equal():
    assert value("exp(log(0.3)) == 0.1 + 0.2") == 1
    assert value("1 < 1 + 1e-10") == 0
    assert value("1 < 1 + 1e-8") == 1
    assert value("0 < 1e-300") == 1
    assert value("1e300 < never") == 1


def test_units():
    assert value("2 years", unit="month") == 24
    assert value("1 month", unit="hours") == 730
    assert value("1 / 2 years", unit="month") == 1 / 24
    assert value("14 days + week", unit="week") == 3
    assert value("500 km", unit="km") == 500
    with pytest.raises(vl.ModelError, match=r"`years` needs the model's `time"):
        value("2 years", unit="km")


def test_every_fires_in_the_first_slice_at_or_after_each_date():
    assert times_when("every(2.5)", horizon=10) == [3, 5, 8, 10]
    assert times_when("every(4, first=1)", horizon=10) == [1, 5, 9]
    assert times_when("every(4, first=0)", horizon=10) == [1, 4, 8]
    assert times_when("every(0.3)", step=0.1, horizon=1) == [0.3, 0.6, 0.9]
    assert times_when("every(0.2)", horizon=3) == [1, 2, 3]
    assert times_when("every(T)", {"T": "never"}, horizon=5) == []


def test_dates():
    assert times_when("at(dates)", {"dates": [0, 2, 4.25, 99]}, horizon=6) == [1, 2, 5]
    assert times_when("at(0.3)", step=0.1, horizon=1) == [0.3]
    assert times_when("at(dates)", {"dates": []}, horizon=3) == []
    assert times_when("t % 0.3 == 0", step=0.1, horizon=1) == [0.3, 0.6, 0.9]


def test_the_last_slice_is_the_last_multiple_not_after_the_horizon():
    assert np.allclose(series("t", step=0.1, horizon=0.3).index, [0.1, 0.2, 0.3])
    assert series("t", step=2, horizon=7).tolist() == [2, 4, 6]


def test_python_keywords_and_function_names_are_the_users():
    model = vl.Model(
        parameters={"lambda": 2, "pass": 3, "count": 4, "débit": 5},
        indicators={"max": "lambda * pass + count(true) * count + débit"},
    )
    assert vl.evaluate(model).measure("total(max)") == 15


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "(1).__class__",
        "[x for x in (1, 2)]",
        "open('f')",
        "a := 1",
        "f'{1}'",
    ],
)
def test_no_code_runs(text):
    with pytest.raises(vl.ModelError):
        value(text)


def test_a_large_time_is_written_out():
    assert format_time(3e6, "km") == "3,000,000 km"
