"""Whether long histories forget their rare events, which a long run needs in order to have settled.

A rare event that is soon repaired does no harm. One that changes the system for good, alone or together with
others, may not have come yet in any history. To tell them apart, some histories are run twice on the same random
numbers. In one of the two, every move and outcome that is possible is made likely for a while (*failure
biasing*). That reaches only states that the model can reach, so if the pairs still differ long afterwards, the
model has a time scale that the histories do not cover.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from virmalab.core.arrays import Booleans, Floats
from virmalab.core.run import collect_notes, collect_warnings
from virmalab.inference.sampling.forward import Sampler
from virmalab.language.expr import ONE, ZERO, Expr, const, equals, op, param, parts, ref, substitute
from virmalab.network.beliefs import belief_plan
from virmalab.network.case import Case
from virmalab.network.nodes import BELIEF, TIME, Network, Stay

_FROM, _UNTIL, _STAGES = param("biasing.from"), param("biasing.until"), 4
_BOOSTS = [param(f"biasing.boost {stage}") for stage in range(_STAGES)]
_IS_BIASED = op("and", op("lt", _FROM, TIME), op("le", TIME, _UNTIL))
_BOOST = op(
    "select",
    op("min", op("max", op("floor", _STAGES * (TIME - _FROM) / (_UNTIL - _FROM)), ZERO), const(_STAGES - 1)),
    *_BOOSTS,
)
"""What is added to each probability. It falls by stages, since some events need a quiet spell before them."""
_SPREAD = op("if", _IS_BIASED, ONE + 20 * _BOOST, ONE)
"""The factor on noises and on random growth."""

_DIFFERENCE_IN_ERRORS = 4.0
_NEGLIGIBLE_SHARE, _NEGLIGIBLE_OCCUPANCY = 0.01, 0.02  # of a figure, and of the time spent in a state
_MOST_STATES, _MOST_WEIGHTS = 128, 2**23  # that are compared, and states times slices


def remembers_rare_events(
    sampler: Sampler, case: Case, histories: range, exprs: Sequence[Expr], window: Floats
) -> Booleans:
    """For each expression, whether biasing from an eighth to a quarter of the slices still shows in the `window`.

    It may show in the expression, or in the time spent in a state behind it, which is often far less noisy.
    """
    network, time = case.network, case.slices * case.step
    biased = network.cached(_biased, lambda: _biased(network))
    states = _states_behind(network, exprs)[: min(_MOST_STATES, _MOST_WEIGHTS // case.slices)]
    watched = [*(_with_wider_noise(network, expr) for expr in exprs), *states]
    boosts = np.geomspace(0.5, min(0.01, 128 / case.slices), _STAGES)
    values = {**case.values, **{boost.value: float(by) for boost, by in zip(_BOOSTS, boosts, strict=True)}}

    def means(first: float) -> Floats:
        """(watched, histories), with biasing from the time `first`."""
        variant = replace(
            case, network=biased, values={**values, _FROM.value: first, _UNTIL.value: first * 2}
        )
        chunks = sampler.chunks(variant, histories, path_sums=[(expr, window) for expr in watched])
        return np.hstack([chunk.path_sums for chunk in chunks])

    # The notes of these histories, such as on a grid that they overflow, are about no figure.
    with collect_notes(), collect_warnings(), np.errstate(all="ignore"):
        plain = means(2 * time)
        differences = means(time / 8) - plain
        errors = differences.std(axis=1, ddof=1) / np.sqrt(len(histories))
        negligible = _NEGLIGIBLE_SHARE * abs(plain.mean(axis=1))
        negligible[len(exprs) :] = _NEGLIGIBLE_OCCUPANCY
        differs = abs(differences.mean(axis=1)) > np.maximum(_DIFFERENCE_IN_ERRORS * errors, negligible)
    lasting = network.sources(
        state for state, shows in zip(states, differs[len(exprs) :], strict=True) if shows
    )
    is_behind = [not lasting.isdisjoint(network.ancestors([expr])) for expr in exprs]
    return np.asarray(differs[: len(exprs)] | is_behind)


def _states_behind(network: Network, exprs: Sequence[Expr]) -> list[Expr]:
    """Each state but the first of every component that the expressions depend on, contexts first."""
    ancestors = network.ancestors(exprs)
    names = [name for name in network.components if ref("state", name) in ancestors]
    names.sort(key=lambda name: network.nodes[name].role != "context")
    return [
        equals(ref("state", name), state)
        for name in names
        for state in range(1, len(network.components[name].states))
    ]


def _biased(network: Network) -> Network:
    """The requirements are dropped: they are for the real histories to break.

    What a belief follows ages as it did, since its forecasts need a law that does not change with the date.
    """
    groups = belief_plan(network).groups if _has_beliefs(network) else ()
    hidden = {source.name for group in groups for source in group.carried}

    def read(expr: Expr) -> Expr:
        return _with_wider_noise(network, expr)

    def stay(old: Stay) -> Stay:
        moves, destinations = (
            dict(zip(odds, _boosted(odds.values()), strict=True)) for odds in (old.moves, old.destinations)
        )
        return replace(old, law=None, moves=moves, destinations=destinations, requirements=())

    components = {
        name: replace(old, stays=tuple(map(stay, old.stays)), effect=read(old.effect))
        for name, old in network.components.items()
        if name not in hidden
    }
    levels = {
        name: replace(
            old, growth=_wider(old.growth), requirements=(), is_set=read(old.is_set), set_to=read(old.set_to)
        )
        for name, old in network.levels.items()
        if name not in hidden
    }
    draws = {}
    for name, old in network.draws.items():
        odds = _boosted(map(read, old.chances))
        chances = tuple(odd if odd is ZERO else odd / op("add", *odds) for odd in odds)
        draws[name] = old if old.certain else replace(old, chances=chances, requirements=())
    nodes = {
        name: replace(node, value=read(node.value), happens=node.happens and read(node.happens))
        for name, node in network.nodes.items()
    }
    return replace(
        network,
        nodes=nodes,
        components={**network.components, **components},
        levels={**network.levels, **levels},
        draws=draws,
    )


def _has_beliefs(network: Network) -> bool:
    return any(BELIEF in node.value.refs for node in network.nodes.values()) or any(
        BELIEF in network.when(name).refs for name in network.policy
    )


def _boosted(chances: Iterable[Expr]) -> list[Expr]:
    """What is impossible stays so."""
    return [
        chance if chance is ZERO else chance + op("if", _IS_BIASED, _BOOST * op("lt", ZERO, chance), ZERO)
        for chance in chances
    ]


def _wider(growth: Expr) -> Expr:
    random = (part for part in parts([growth]) if part.op in ("gamma_process", "wiener_process"))
    scaled = {
        part: op(
            part.op, part.args[0], op("div" if part.op == "gamma_process" else "mul", part.args[1], _SPREAD)
        )
        for part in random
    }
    return substitute(growth, scaled)


def _with_wider_noise(network: Network, expr: Expr) -> Expr:
    """A belief must go on reading a measurement by its own law."""
    wider = {source: source * _SPREAD for source in expr.refs if source.kind == "noise"}
    return substitute(expr, wider) if wider and not _has_beliefs(network) else expr
