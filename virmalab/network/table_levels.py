"""Why a variable's `table` does not go with its `given`: it has a level too many or too few, or another order."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from virmalab.errors import ModelError, quoted
from virmalab.network.nodes import TRUTH
from virmalab.network.scope import CycleError, Scope

_Parents = Sequence[tuple[str, tuple[str, ...]]]
"""Each entry of `given` as it is written, with its states."""


@contextmanager
def explaining_levels(scope: Scope, table: Any, parents: _Parents, states: tuple[str, ...]) -> Iterator[None]:
    """Replace an error in one row by its cause, if that is in the levels of the whole table."""
    try:
        yield
    except ModelError as error:
        if not isinstance(error, CycleError) and (problem := _problem(scope, table, parents, states)):
            raise ModelError(problem, scope.location) from None
        raise


def _levels(table: Any, states: tuple[str, ...]) -> list[list[str]]:
    """The rows at each depth, without the innermost {state: probability}."""
    levels: list[list[str]] = []
    branches = [table]
    while True:
        branches = [each for each in branches if isinstance(each, dict) and not _is_outcome(each, states)]
        if not branches:
            return levels
        levels.append(list(dict.fromkeys(row for branch in branches for row in branch)))
        branches = [inner for branch in branches for inner in branch.values()]


def _is_outcome(branch: dict[str, Any], states: tuple[str, ...]) -> bool:
    """Rows hold further rows or states. Anything else is taken for probabilities."""
    return not any(isinstance(inner, dict) or inner in states for inner in branch.values())


def _problem(scope: Scope, table: Any, parents: _Parents, states: tuple[str, ...]) -> str | None:
    levels, unused = _levels(table, states), list(parents)
    names: list[str] = []
    strangers = []
    for rows in levels:
        if parent := next((parent for parent in unused if set(rows) == set(parent[1])), None):
            unused.remove(parent)
            names.append(parent[0])
        else:
            strangers.append((rows, owners := _nodes_with(scope, rows)))
            names.append(owners[0] if len(owners) == 1 else "...")
    extra, written = len(levels) - len(parents), f"`given: [{', '.join(names)}]`"
    opening = f"the table of `{scope.keys[1]}`"
    if extra > 0 and not unused:
        whose = "; ".join(_whose(rows, owners) for rows, owners in strangers)
        return (
            f"{opening} is {_depth(extra)} deeper than `given`: {whose}, which `given` lacks. Write {written}"
        )
    if strangers or not levels:
        return None
    if unused:
        if len({options for _, options in parents}) < len(parents):
            lacking = f"it needs one for each of {quoted(name for name, _ in parents)}, in that order"
        else:
            lacking = f"it has no rows for {quoted(name for name, _ in unused)}. Add them, or write {written}"
        return f"{opening} is {_depth(-extra)} short of `given`: {lacking}"
    if names != [name for name, _ in parents]:
        return (
            f"{opening} is not in the order of `given`: from the outside in, its rows are states of "
            f"{quoted(names)}. Write {written}"
        )
    return None


def _depth(levels: int) -> str:
    return "one level" if levels == 1 else f"{levels} levels"


def _whose(rows: list[str], owners: list[str]) -> str:
    other = "a condition" if set(rows) <= set(TRUTH) else "some node"
    return f"{quoted(rows)} are states of {' or '.join(f'`{owner}`' for owner in owners[:4]) or other}"


def _nodes_with(scope: Scope, rows: list[str]) -> list[str]:
    """The nodes that declare these states, as `given` would name them."""
    declared = {
        entry.keys[1]: set(states)
        for entry in scope.names.entries.values()
        if (states := getattr(entry.body, "states", None))
    }
    exactly = [name for name, states in declared.items() if states == set(rows)]
    owners = exactly or [name for name, states in declared.items() if states >= set(rows)]
    return [f"prev({name})" if name == scope.keys[1] else name for name in owners]
