"""The most probable history of each unit, as a table, in words and as JSON."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from virmalab.core.arrays import Booleans
from virmalab.core.run import collect_notes, collect_warnings
from virmalab.errors import TooLargeError, quoted
from virmalab.estimation.own_values import by_covariates
from virmalab.inference.decoding import Decoded, decode
from virmalab.inference.refusals import NotExactError
from virmalab.model import compiled
from virmalab.network.placing import TimedHistory
from virmalab.network.records import Roles
from virmalab.studies.common.result import Section, format_number
from virmalab.studies.prognose.forecaster import Forecaster

_IMPROBABLE = 0.5
"""Under this, it is likelier than not that something else happened."""
_CLEARLY_LIKELIER = 1 + 1e-9
_MOST_SPELLS, _MOST_DIFFERENCES = 12, 3


@dataclass(frozen=True, eq=False)
class UnitHistory:
    decoded: Decoded
    step: float
    states: Mapping[str, Sequence[str] | None]
    """Of each component and context; None for a level."""
    is_density: bool
    """Whether the records hold noisy numbers."""

    @property
    def components(self) -> dict[str, Sequence[str]]:
        return {name: states for name, states in self.states.items() if states is not None}

    def table(self) -> pd.DataFrame:
        decoded, columns = self.decoded, {}
        for name, states in self.states.items():
            path = decoded.paths[name]
            found, left = (path if states is None else np.array(states, dtype=object)[path.astype(int)]).T
            columns[name] = found
            if (found != left).any():
                columns[f"{name}: after actions"] = left
            if states is not None:
                columns[f"{name}: probability"] = self._chances(name)
                columns[f"{name}: likeliest"] = np.array(states, dtype=object)[self._likeliest(name)]
        return pd.DataFrame(columns, pd.Index(decoded.slices * self.step, name="time"))

    def spells(self, name: str) -> list[dict[str, Any]]:
        """Each stay of a component, with the first and the last slice that find it there."""
        path, states = self.decoded.paths[name].astype(int), self.components[name]
        spells = [self._spell(states[path[run.start, 0]], run) for run in _runs(self.decoded.restarts[name])]
        if path[-1, 0] != path[-1, 1]:
            spells.append(
                self._spell(states[path[-1, 1]], slice(len(path) - 1, len(path))) | {"after_actions": True}
            )
        return spells

    def differences(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """The spells in which, slice by slice, another state is likelier than that of the history."""
        for name, states in self.components.items():
            likeliest = self._likeliest(name)
            others = np.where(likeliest != self.decoded.paths[name][:, 0], likeliest, -1)
            for run in _runs(np.diff(others, prepend=-2) != 0):
                if others[run.start] >= 0:
                    yield name, self._spell(states[others[run.start]], run)

    def probabilities(self) -> dict[Any, Any]:
        decoded = self.decoded
        return {
            "joint_probability": math.exp(decoded.log_joint) if decoded.log_joint < 700 else math.inf,
            "log_joint_probability": decoded.log_joint,
            "probability": math.exp(decoded.log_given_records),
            "log_probability": decoded.log_given_records,
        }

    def json(self) -> dict[str, Any]:
        decoded = self.decoded
        return {
            "time": decoded.slices * self.step,
            "states": {name: column.tolist() for name, column in self.table()[list(self.states)].items()},
            "spells": {name: self.spells(name) for name in self.components},
            **self.probabilities(),
            "likelier_by_slice": [{"node": name, **spell} for name, spell in self.differences()],
        }

    def _spell(self, state: str, run: slice) -> dict[str, Any]:
        first, last = (self.decoded.slices[[run.start, run.stop - 1]] * self.step).tolist()
        return {"state": state, "from": first, "to": last}

    def _chances(self, name: str) -> Any:
        found = self.decoded.paths[name][:, 0].astype(int)
        return self.decoded.smoothed[name][np.arange(len(found)), found]

    def _likeliest(self, name: str) -> Any:
        """A tie goes to the state of the history."""
        smoothed, found = self.decoded.smoothed[name], self.decoded.paths[name][:, 0].astype(int)
        return np.where(
            smoothed.max(axis=1) > _CLEARLY_LIKELIER * self._chances(name), smoothed.argmax(axis=1), found
        )


def _runs(starts: Booleans) -> Iterator[slice]:
    return (slice(*ends) for ends in pairwise([*np.flatnonzero(starts).tolist(), len(starts)]))


def most_probable_histories(forecaster: Forecaster, timed: Sequence[TimedHistory]) -> dict[str, UnitHistory]:
    """By unit, on the step of the forecaster's model."""
    case = compiled(forecaster.model).case
    histories = [each.as_read(case.step) for each in timed]
    try:
        # The prognosis has already said what the engine has to say of the grids.
        with collect_warnings(), collect_notes():
            roles, decoded = Roles(case, forecaster.columns, whole_unit=True), dict[int, Decoded]()
            for own, places in by_covariates(histories).items():
                found = decode(roles, [histories[place] for place in places], case.with_values(dict(own)))
                decoded |= dict(zip(places, found, strict=True))
    except NotExactError as refusal:
        raise TooLargeError(
            "the most probable history must keep every joint state of every slice, and cannot be found here: "
            f"{refusal.without_sampling()}. Without --history, a prognosis needs less"
        ) from None
    return {
        history.unit: UnitHistory(
            its,
            case.step,
            {name: node.states for name, node in case.network.nodes.items() if name in its.paths},
            any(isinstance(seen, float) for entry in history.entries for _, seen in entry.seen),
        )
        for history, its in ((histories[place], decoded[place]) for place in sorted(decoded))
    }


def history_sheets(histories: Mapping[str, UnitHistory]) -> dict[str, pd.DataFrame]:
    if not histories:
        return {}
    by_slice = pd.concat({unit: each.table() for unit, each in histories.items()}, names=["unit"])
    for column in [column for column in by_slice.columns if column.endswith(": after actions")]:
        by_slice[column] = by_slice[column].fillna(by_slice[column.removesuffix(": after actions")])
    chances = pd.DataFrame([each.probabilities() for each in histories.values()], list(histories))
    return {"Most probable history": by_slice, "Probability of the history": chances.rename_axis("unit")}


def history_section(histories: Mapping[str, UnitHistory], *, is_continuous: bool) -> Section:
    rows = []
    for unit, history in histories.items():
        logs = history.decoded.log_joint, history.decoded.log_given_records
        figures = [_probability(log) for log in logs]
        for name, states in history.states.items():
            told = _spells_in_words(history.spells(name)) if states else _level_in_words(history, name)
            rows.append((unit, name, *figures, told))
            figures = ["", ""]
    table = pd.DataFrame(rows, columns=["unit", "node", "joint", "given the records", "history"])
    notes = tuple(_notes(histories, is_continuous=is_continuous))
    return Section("Most probable history", table.set_index(["unit", "node"]), notes)


def _notes(histories: Mapping[str, UnitHistory], *, is_continuous: bool) -> Iterator[str]:
    kind = "density" if any(each.is_density for each in histories.values()) else "probability"
    yield f"joint: the {kind} of this history together with the unit's records."
    yield from history_caveats(histories, is_continuous=is_continuous)


def history_caveats(histories: Mapping[str, UnitHistory], *, is_continuous: bool) -> Iterator[str]:
    least = math.log(_IMPROBABLE * (1 - 1e-9))
    if doubtful := [unit for unit, each in histories.items() if each.decoded.log_given_records < least]:
        yield (
            f"For {quoted(doubtful)}, this history is only one among many: it is likelier than not that something "
            "else happened. Do not read its dates as known, and decide on the probabilities of the states."
        )
    differing = {unit: spells for unit, each in histories.items() if (spells := list(each.differences()))}
    for unit in list(differing)[:_MOST_DIFFERENCES]:
        told = [
            f"`{name}` {_spells_in_words([spell])}" for name, spell in differing[unit][:_MOST_DIFFERENCES]
        ]
        told += [f"and {len(differing[unit]) - len(told)} more"] * (len(differing[unit]) > len(told))
        yield f"Slice by slice, another state is likelier in unit {unit}: {', '.join(told)}."
    if others := list(differing)[_MOST_DIFFERENCES:]:
        yield f"That is also so in {quoted(others)}; --out writes the likeliest state of every slice to a workbook."
    if any(each.decoded.has_memories or None in each.states.values() for each in histories.values()):
        yield (
            "The history also fixes each level's cell, and each `prev` and `since`, in every slice. "
            "The spells alone can be likelier."
        )
    if is_continuous:
        yield "The history and its probabilities are those of the model's own step and grids, not of continuous time."


def _spells_in_words(spells: Sequence[Mapping[str, Any]]) -> str:
    told = []
    for spell in spells[-_MOST_SPELLS:]:
        first, last = format_number(spell["from"]), format_number(spell["to"])
        when = f"at {first}" if spell["from"] == spell["to"] else f"from {first} to {last}"
        told.append(
            f"{spell['state']} {f'after the actions at {first}' if 'after_actions' in spell else when}"
        )
    earlier = len(spells) - len(told)
    return f"({earlier:,} earlier) " * bool(earlier) + ", ".join(told)


def _level_in_words(history: UnitHistory, name: str) -> str:
    levels, times = history.decoded.paths[name][:, 0], history.decoded.slices * history.step
    places = dict.fromkeys([0, int(levels.argmax()), len(levels) - 1])
    return ", ".join(f"{levels[place]:.4g} at {format_number(times[place])}" for place in places)


def _probability(log: float) -> str:
    """From its logarithm, since that of a long history is too small for a float."""
    if abs(log) < 600:
        return format_number(math.exp(log), digits=7)
    exponent, fraction = divmod(log / math.log(10), 1)
    return f"{10**fraction:.4g}e{exponent:+.0f}"
