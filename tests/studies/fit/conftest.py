import pandas as pd
import pytest

import virmalab as vl


@pytest.fixture
def histories():
    """A table from one text a unit, with a word a slice and `.` for a blank."""

    def table(*texts, column="item", first=0):
        rows = [
            (unit, time, None if word == "." else word)
            for unit, text in enumerate(texts, 1)
            for time, word in enumerate(text.split(), first)
        ]
        return pd.DataFrame(rows, columns=["unit", "time", column])

    return table


@pytest.fixture
def item():
    """A model of one component."""

    def model(parameters, states=("ok", "bad"), time=None, sections=None, **keys):
        return vl.Model(
            time={"horizon": 10, **(time or {})},
            parameters=parameters,
            components={"item": {"states": list(states), **keys}},
            **(sections or {}),
        )

    return model
