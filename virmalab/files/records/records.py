"""The histories of a table, and those among them that the model forbids."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.core.run import warn
from virmalab.errors import DataError, ModelError, quoted
from virmalab.files.fleet import Account
from virmalab.files.records.batches import Batch, encoded_batches
from virmalab.files.records.covariates import not_allowed
from virmalab.inference.exact import log_likelihoods
from virmalab.language.numeric import floor
from virmalab.language.units import length_of
from virmalab.network.case import Case
from virmalab.network.records import History, Roles, SliceRecord

_LISTED = 12


class ForbiddenRowsError(DataError):
    """Some rows cannot have happened on the model's step. On a shorter one they may."""


def slices_of(times: Floats, step: float) -> Integers:
    """The first slice at or after each time."""
    return np.asarray(-floor(-times / step), dtype=np.int64)


def elapsed(moments: np.ndarray, origins: np.ndarray, unit: str | None) -> Floats:
    """The time between dates, in the model's unit."""
    day = length_of("day", unit)
    if day is None:
        raise DataError(
            "dates need a model whose time unit is hour, day, week, month or year; "
            "set `time: {unit: ...}`, or give a `time` column of numbers"
        )
    return np.asarray((moments - origins) / np.timedelta64(1, "D") * day.numerator / day.denominator)


@dataclass(frozen=True, eq=False)
class Records:
    name: str
    """Of the table, as messages give it."""
    roles: Roles
    histories: tuple[History, ...]
    """Unit after unit, in the order of the table. A unit that was split has several, in order of time."""
    rows: int
    account: Account = field(default_factory=Account)

    def slice_at(self, history: History, moment: float | date | np.datetime64) -> int:
        """The slice of a time in the model's unit, or of a date. It is negative before the unit's t = 0."""
        time = self.time_at(history, moment)
        return -1 if time < 0 else int(slices_of(np.array(time), self.roles.case.step))

    def time_at(self, history: History, moment: float | date | np.datetime64) -> float:
        """The same, as a time since the unit's t = 0."""
        if not isinstance(moment, date | np.datetime64):
            return float(moment)
        if history.origin is None:
            raise DataError(f"{self.name} has times and no dates, so give a time, not a date")
        unit = self.roles.case.network.unit
        return float(elapsed(np.array(moment, "datetime64[s]"), np.array(history.origin), unit))

    def checked(self, case: Case | None = None, *, split: bool = False) -> "Records":
        """The records, once it is known that each history has a probability above 0 in `case`.

        A row that the model forbids is refused, or with `split` starts a new history of unknown age.
        """
        case = case or self.roles.case
        constants = set(filter(self.roles.is_constant, self.roles.columns))
        pieces = [[history] for history in self.histories]
        pending, forbidden = list(range(len(pieces))), []
        while pending:
            impossible = self.first_impossible([pieces[index][-1] for index in pending], case)
            checks, pending = zip(pending, impossible, strict=True), []
            for index, position in checks:
                history = pieces[index][-1]
                if position is None:
                    continue
                if position or history.opening == "new":
                    forbidden.append((index, history.entries[position]))
                    if not split and self._reads_a_level(history.entries[position]):
                        continue  # No history can start there, so its later rows go unchecked.
                elif history.opening == "placed":
                    raise DataError(
                        f"{self.name}, {self._described(history, history.entries[0])}: the model forbids this row "
                        f"whatever came before it; correct the row or the model{self._on_evidence()}"
                    )
                afresh = history.placed_at(position, constants)
                pieces[index][-1:] = [history.before(position), afresh] if position else [afresh]
                pending.append(index)
        if forbidden:
            self._report(sorted(forbidden, key=lambda fault: (fault[0], fault[1].slice)), split)
        checked = replace(self, histories=tuple(piece for split_history in pieces for piece in split_history))
        checked._warn_of_placing()
        return checked

    def _reads_a_level(self, entry: SliceRecord) -> bool:
        levels = self.roles.network.levels
        return any(subject in levels for name, _ in entry.seen for subject in self.roles.read[name])

    def _warn_of_placing(self) -> None:
        """Say what is supposed of histories that start in mid-life, wherever it can change a result."""
        placed = [history for history in self.histories if history.opening == "placed"]
        if count := sum(not self.roles.reveals_whole_state(history.entries[0].seen) for history in placed):
            warn(
                f"{self.name}: {count:,} histories start at an unknown age. What their first row reads is taken "
                "to have just entered its state, and the rest to be as new, which can make stays look shorter"
            )

    def first_impossible(self, histories: Sequence[History], case: Case) -> list[int | None]:
        """For each history, the position of the entry at which its probability falls to 0, by exact filtering."""
        distinct = list(dict.fromkeys(histories))
        impossible: dict[History, int] = {}
        for encoded in encoded_batches(self.roles, distinct):
            batch, timeline = encoded.histories, encoded.timeline
            rows = np.flatnonzero(np.isneginf(self._log_likelihoods(encoded, case)))
            owners, firsts = np.unique(np.searchsorted(timeline.bounds, rows, "right") - 1, return_index=True)
            for owner, at in zip(owners.tolist(), timeline.slices[rows[firsts]].tolist(), strict=True):
                entries = batch[owner].entries
                impossible[batch[owner]] = min(sum(entry.slice < at for entry in entries), len(entries) - 1)
        return [impossible.get(history) for history in histories]

    def _log_likelihoods(self, batch: Batch, case: Case) -> Floats:
        """If a unit's covariates lead to a value that is not valid, the error names its row."""
        try:
            return log_likelihoods(batch.case_at(case), batch.timeline)
        except ModelError as error:
            first = batch.histories[0]
            if not (first.covariates and first.entries):
                raise
            for history in batch.histories if len(batch.histories) > 1 else ():
                self.first_impossible([history], case)
            place = f"{self.name}, unit {first.unit}, row {first.entries[0].row}"
            raise DataError(f"{place}: {not_allowed(first.covariates, error)}") from None

    def _report(self, forbidden: list[tuple[int, SliceRecord]], split: bool) -> None:
        count = f"{len(forbidden):,} row{'s' * (len(forbidden) > 1)}"
        shown = 3 if split else _LISTED
        lines = [self._described(self.histories[index], entry) for index, entry in forbidden[:shown]]
        if len(forbidden) > shown:
            lines.append(f"and {len(forbidden) - shown:,} more")
        if split:
            warn(f"{self.name}: a new history starts at {count} that the model forbids: {'; '.join(lines)}")
            return
        raise ForbiddenRowsError(
            "\n  ".join([f"{self.name}: the model forbids {count}, given what came before:", *lines])
            + "\nCorrect any typing mistake, add the repairs that are missing, allow for wrong readings, shorten "
            "the step if two moves fall in one, or give --split to start a new history at each. "
            "For units that were not new at time 0, "
            f"give --start first-record{self._on_evidence()}"
        )

    def _on_evidence(self) -> str:
        """A row can be forbidden for what it says was not done, which its cells do not show."""
        if not self.roles.as_evidence:
            return ""
        return (
            f". The table must have {quoted(self.roles.as_evidence)} wherever the `when` holds and nowhere "
            "else, because that reads a hidden state; a `when` that reads only recorded inspections gives way "
            "to the table"
        )

    def _described(self, history: History, entry: SliceRecord) -> str:
        nodes = self.roles.network.nodes
        told = []
        for name, seen in entry.seen:
            states = nodes[name].states or ()
            told.append(f"{name} = {'|'.join(states[k] for k in seen) if isinstance(seen, tuple) else seen}")
        told += [f"{name} = yes" for name in entry.events if nodes[name].role == "action"]
        return f"unit {history.unit}, row {entry.row} ({', '.join(told or ['nothing recorded'])})"
