import itertools

import numpy as np
import pytest

from virmalab.inference.markov.time_to_failure import Gate, has_failed
from virmalab.language.expr import ref

CAUSES = [ref("state", name) for name in "abcd"]


@pytest.mark.parametrize("needed", [1, 2, 3])
def test_gates_agree_with_the_sum_over_all_outcomes(needed):
    probs = np.array([0.1, 0.35, 1e-15, 0.8])
    tree = Gate(needed, (*CAUSES[:2], Gate(2, tuple(CAUSES[2:]))))
    expected = sum(
        np.where(failed, probs, 1 - probs).prod()
        for failed in itertools.product([0, 1], repeat=4)
        if failed[0] + failed[1] + failed[2] * failed[3] >= needed
    )
    by_cause = dict(zip(CAUSES, probs[:, None], strict=True))
    assert has_failed(tree, by_cause) == pytest.approx([expected], rel=1e-13, abs=0)
