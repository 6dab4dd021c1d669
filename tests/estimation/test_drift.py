import numpy as np
import pytest

from virmalab.estimation.drift import AlarmThreshold, contrast


@pytest.mark.parametrize(("width", "start"), [(1, 100), (8, 100), (26, 100), (26, 1), (200, 1)])
@pytest.mark.parametrize("most_rows", [1, 30])
def test_thresholds_hold_their_rate_on_normal_noise(width, start, most_rows):
    random, chance, looks = np.random.default_rng(0), 0.002, range(start, start + 150)
    counts, threshold = random.integers(1, most_rows + 1, looks.stop), AlarmThreshold()
    weights = np.array([contrast(counts, 0, max(look - width + 1, (look + 1) // 2), look) for look in looks])
    levels = [threshold.at_next(row, chance) for row in weights]
    over = np.abs(random.normal(size=(8000, looks.stop)) @ weights.T) > levels
    rate = -np.log(1 - over.any(axis=1).mean()) / len(levels)
    assert 0.7 * chance < rate < 1.05 * chance
