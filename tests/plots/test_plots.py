"""What the figures hold in the corners: one value, infinite values, one slice."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import virmalab as vl

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture
def pump():
    return vl.Model(
        time={"horizon": 4},
        parameters={"rate": 0.1, "price": 5},
        components={"pump": {"states": ["ok", "failed"], "rates": {"ok": {"failed": "rate"}}}},
        failure="pump == failed",
        indicators={"cost": "price * (pump == failed)"},
    )


def test_a_map_with_one_column_has_cells_that_can_be_seen(pump, ax):
    vl.sweep(pump, vary={"price": [5], "rate": [0.1, 0.2, 0.4]}, measures="total(cost)").plot(ax=ax)
    corners = ax.collections[0].get_coordinates()
    assert corners[0, :, 0].tolist() == [4.5, 5.5]
    assert corners[:, 0, 1].tolist() == pytest.approx([0.05, 0.15, 0.3, 0.5])


def test_an_infinite_value_has_a_label_and_no_bar(pump, ax):
    vl.compare(pump, {"today": {}, "perfect": {"rate": 0}}, measures="mttf()").plot(ax=ax)
    assert [bar.get_width() for bar in ax.patches] == [100, 100, 0, 0]
    assert ax.texts[-1].get_text() == "inf"


def test_a_sampled_bar_has_its_interval(ax):
    result = vl.evaluate("production_static", method="sample", runs=100)
    result.plot("production", ax=ax)
    (ends,) = ax.collections[0].get_segments()
    error = result.stderr.summary["total"]["production"]
    assert np.ptp(ends[:, 0]) == pytest.approx(2 * 1.96 * error)
