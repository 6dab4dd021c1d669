from pathlib import Path

import pytest

import virmalab as vl

CASES = Path(__file__).with_name("cases")


@pytest.fixture
def case():
    """A model of `cases`, by its name and with some settings."""
    return lambda name, **settings: vl.load(CASES / f"{name}.yaml").with_parameters(**settings)
