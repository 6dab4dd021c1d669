"""Events and states: what the sum of an indicator over the slices means once the step is refined.

A term such as `6000 * repair` is an *event*. It holds at instants, and its total has a limit as the step shrinks.
A term such as `pump == failed` is a *state*. It holds for a time, and its total counts slices, so it doubles with
each halving. In continuous time a state keeps its value for each of the model's own steps: its total on a step h
is multiplied by h / step. So `5 * down + 3 * repair` still costs 5 for each step of downtime and 3 for each repair.

Which of the two a term is depends on the policy, since a failure that is repaired at once is an event. So it is
told from the values: the total of a state is the one that doubles.
"""

from collections.abc import Sequence

import numpy as np

from virmalab.core.arrays import Booleans, Floats
from virmalab.language.expr import ONE, ZERO, Expr, const, op, parts
from virmalab.language.syntax import Name, parse, walk
from virmalab.network.clusters import addends
from virmalab.network.nodes import Network

_LARGEST_SPLIT = 400
_CLEAR_OF_A_HALF = 0.25


def terms_of(network: Network, expr: Expr, *, in_conditions: bool = True) -> list[Expr]:
    """Terms that sum to the expression, each of which is likely to be an event or a state, and not both.

    Unless `in_conditions`, an `or` stays whole. That is enough for a share of the time, to which events add nothing.
    """

    def split(part: Expr) -> list[Expr]:
        if part.size > _LARGEST_SPLIT or not part.refs or (part.is_condition and not in_conditions):
            return [part]
        if part.op == "add":
            return [term for arg in part.args for term in split(arg)]
        if part.op in ("or", "max"):
            return _states_then_events(network, part)
        if part.op == "if":
            condition, chosen, otherwise = part.args
            return [
                *(op("if", case, term, ZERO) for case in split(condition) for term in split(chosen)),
                *(op("if", condition, ZERO, term) for term in split(otherwise)),
            ]
        factors = {"mul": part.args, "and": part.args, "div": part.args[:1]}.get(part.op, ())
        for index, factor in enumerate(factors):
            if len(terms := split(factor)) > 1:
                return [op(part.op, *part.args[:index], term, *part.args[index + 1 :]) for term in terms]
        return [part]

    return [term for addend in addends(expr) for term in split(addend) if term is not ZERO]


def _states_then_events(network: Network, greatest: Expr) -> list[Expr]:
    """Of an `or` or a `max`: that of the states alone, and what the events add to it."""
    states = [arg for arg in greatest.args if not _looks_like_an_event(network, arg)]
    if len(states) == len(greatest.args) or not any(state.refs for state in states):
        return [greatest]
    of_states = op(greatest.op, *states) if len(states) > 1 else states[0]
    added = op("and", greatest, op("not", of_states)) if greatest.op == "or" else greatest - of_states
    return [of_states, added]


def are_states(
    network: Network, terms: Sequence[Expr], totals: Floats, stderr: Floats | None
) -> tuple[Booleans, Booleans]:
    """Whether each term is a state, and whether that is still in doubt, from its `totals` on halving steps.

    Those are (steps, terms), and go as step^-p, with p = 1 for a state and p <= 0 for an event. `stderr` is that of
    the last, if they are independent samples.
    """
    sizes = np.abs(totals)
    with np.errstate(all="ignore"):
        powers = np.log2(sizes[1:] / sizes[:-1])
        if stderr is not None:
            power, slack = powers.mean(axis=0), np.nan_to_num(2 * stderr / sizes[-1], nan=np.inf)
        else:
            # On a long step the bias of a state can hide its doubling, so the power itself is extrapolated.
            power, slack = 2 * powers[-1] - powers[-2] if len(powers) > 1 else powers[-1], 0.0
        is_told = (sizes[-1] > 0) & (slack < 0.5)
        is_clear = np.isfinite(power) & (np.abs(power - 0.5) > _CLEAR_OF_A_HALF - slack)
    by_form = [not is_told[k] and not _looks_like_an_event(network, term) for k, term in enumerate(terms)]
    return np.where(is_told, power > 0.5, by_form), is_told & ~is_clear & (len(powers) > 1)


def _looks_like_an_event(network: Network, term: Expr) -> bool:
    events = network.cached(_looks_like_an_event, lambda: {node.happens for node in network.nodes.values()})
    if "step" in term.params or any(source.kind == "prev" for source in term.refs):
        return True
    return any(part in events and part is not ONE for part in parts([term]))


def counts_conditions(network: Network, expr: Expr, text: str) -> bool:
    """Whether an expression is a probability or a count of states, such as an unavailability, and not an amount.

    Its mean is then a share of the time, to which an event adds nothing. `text` is the measure that holds it.
    """
    named = {part.text for part in walk(parse(text.partition(":")[0])) if isinstance(part, Name)}
    for mentions in [network.mentions.get(("indicator", name.partition(".")[0])) for name in named]:
        named |= mentions.reads if mentions else set()
    families = {node.location.keys[1] for node in network.nodes.values() if node.role == "action"}
    if not named.isdisjoint({*families, *network.targets}):
        return False
    unsigned = (term.args[1] if term.args[:-1] == (const(-1),) else term for term in addends(expr))
    return all(term.is_condition or not term.refs for term in unsigned)
