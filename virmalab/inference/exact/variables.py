"""State variables: what a cluster carries from one slice to the next, each with finitely many *local states*.

They are the interface of the two-slice network. There are three kinds: a component with its age
(`components.py`), a level on its grid (`levels.py`), and the memory behind a `prev` or a `since` (below).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Booleans, Floats, Integers
from virmalab.core.memory import check_memory
from virmalab.inference.exact.coefficients import SLOT_OF_ONE, CoefficientBlock
from virmalab.inference.exact.tables import Columns, Partition, tabulate
from virmalab.language.expr import ONE, ZERO, Expr, const, op
from virmalab.language.numeric import Values
from virmalab.network.nodes import Network

FAR_AGES = np.unique(np.ceil(2 ** (np.arange(240) / 8)))
"""In steps, eight to a doubling."""
_LOOK_AHEAD = 4096


class AgeSpan(NamedTuple):
    """For how many steps ages are followed, and whether time goes on after that, as it does in the long run."""

    steps: int
    goes_on: bool

    @property
    def probes(self) -> Floats:
        """The ages, in steps, at which the model is read to find from when it no longer tells ages apart."""
        if not self.goes_on:
            return np.arange(self.steps + 1.0)
        # `age % 100 == 0` and `sqrt(age) > 20` can stand still to the end of the span, and change after it.
        near = 2 * self.steps + _LOOK_AHEAD
        return np.concatenate([np.arange(near), FAR_AGES[near <= FAR_AGES]])

    def oldest(self, classes: Integers) -> int:
        """The age that stands for all later ones, given the class of each probe: (..., probes)."""
        changes = (classes[..., 1:] != classes[..., :-1]).reshape(-1, classes.shape[-1] - 1).any(axis=0)
        return min(int(np.flatnonzero(changes).max(initial=-1)) + 1, self.steps)


@dataclass(frozen=True, eq=False)
class Labels:
    """The values that the refs of one variable can take together, such as its `state` and its `age`.

    A label is all that expressions can read of a local state. Many local states share one: the age at which a
    law is read shows in no label.
    """

    count: int
    columns: Columns
    """ref -> (labels,)"""

    def partition(self, features: Sequence[Expr], values: Values) -> Partition:
        """The labels, as told apart by those of the features that read this variable."""
        relevant = [feature for feature in features if feature.refs <= self.columns.keys()]
        return Partition(tabulate(relevant, values, self.columns, self.count), self.count)


@dataclass(frozen=True, eq=False)
class StateVariable:
    """One variable's own transition tables. Its probabilities are `factor_count` factors, of which the first is 1."""

    labels: Labels
    label_of: Integers
    """(local states,)"""
    initial: Sequence[tuple[int, Expr]]
    """The local states at t = 0, with their probabilities."""
    move_counts: Integers
    """(local states,): how many moves each has in the ageing stage. They are listed one state after another."""
    move_targets: Integers
    """(moves,): the local state that each move leads to."""
    move_factors: Integers
    """(moves,): which factor is its probability."""
    effect: Expr
    """What the actions of a slice do to the variable, as a row of `after_effect`."""
    after_effect: Integers
    """(effects, local states): the new local state."""
    move_blocks: Sequence[CoefficientBlock] = ()
    """They fill the factors, which their `slots` count from 0. Their columns are those of the variable itself."""
    pending: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """The local states of stays that have just begun, and whose law has yet to latch its conditions."""
    latched: Integers = field(default_factory=lambda: np.zeros((1, 0), dtype=np.int64))
    """(configurations of those conditions, pending): the local state that each pending one becomes."""
    starts_as: Expr | None = None
    """The ref of another variable, whose value at t = 0 is this one's initial local state."""
    law_ages: Integers | None = None
    """(local states,) for a component: the age at which its law is read, in steps or paces."""
    scales_previous: Booleans | None = None
    """(moves,) for a component: whether a move's probability varies with the age just as the previous move's."""

    @property
    def size(self) -> int:
        return len(self.label_of)

    @property
    def factor_count(self) -> int:
        return 1 + sum(block.slots.size for block in self.move_blocks)


def memory_labels(
    network: Network, source: Expr, features: Sequence[Expr], values: Values, span: AgeSpan
) -> Labels:
    """Those of a `prev`; or of a `since`, which stops counting once no feature tells later times apart."""
    if source.kind == "prev":
        count = len(network.nodes[source.name].states or ())
        return Labels(count, {source: np.arange(count, dtype=np.float64)})
    times = span.probes * float(values["step"])
    count = span.oldest(Labels(len(times), {source: times}).partition(features, values).class_of) + 1
    return Labels(count, {source: times[:count]})


def memory_variable(network: Network, source: Expr, labels: Labels) -> StateVariable:
    """A `prev` keeps its value until the decision stage sets it. A `since` counts up, and is set to 0."""
    node = network.nodes[source.name]
    local_states = np.arange(labels.count)
    first = ZERO
    if source.kind == "prev":
        check_memory(labels.count**2, 16)
        first = network.first_prev(source.name)
        following, set_to = local_states, local_states
        effect = op("if", network.remembers, node.value, const(labels.count))
    else:
        following, set_to = np.minimum(local_states + 1, labels.count - 1), local_states[:1]
        effect = op("not", op("and", network.remembers, node.happens or ZERO))
    return StateVariable(
        labels=labels,
        label_of=local_states,
        initial=[(0 if first.refs else int(first.value), ONE)],
        move_counts=np.ones_like(local_states),
        move_targets=following,
        move_factors=np.full_like(local_states, SLOT_OF_ONE),
        effect=effect,
        # One effect for each value that it can be set to, then one that leaves it as it is.
        after_effect=np.vstack([np.repeat(set_to[:, None], labels.count, axis=1), local_states]),
        starts_as=first if first.refs else None,
    )
