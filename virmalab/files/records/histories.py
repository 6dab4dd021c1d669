"""What the records say of one unit. Two histories are equal when a model cannot tell them apart."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

Seen = tuple[int, ...] | float
"""The positions of the states that a node may have had, or the number that an inspection gave."""

Opening = Literal["new", "aged", "placed"]
_ROWS_IN_A_BATCH = 200_000


@dataclass(frozen=True, slots=True)
class Entry:
    """The rows of one unit that fall in one slice."""

    slice: int
    seen: tuple[tuple[str, Seen], ...]
    done: tuple[str, ...]
    """The inspections that were made and the actions that were done."""
    entered: tuple[str, ...]
    """The nodes that came into the state seen in this very slice."""
    row: int = field(compare=False)
    """The number of the first of these rows in the user's file."""
    time: float = field(compare=False)
    """The time of the last of them."""


@dataclass(frozen=True, slots=True)
class History:
    entries: tuple[Entry, ...]
    opening: Opening
    """`new`: watched from the model's initial states at t = 0. `aged`: it followed the model unwatched up to
    its first entry. `placed`: what the first entry reads has just entered any of its states, with equal
    chances, and the rest is in its initial states. The last two are conditional on the first entry."""
    last: int
    """The last slice watched: that of the last entry, or a later one."""
    unit: str = field(compare=False)
    origin: np.datetime64 | None = field(compare=False, default=None)
    """The date of t = 0, if the table has dates."""

    @property
    def first(self) -> int:
        """The first slice that an engine runs through."""
        if self.opening == "placed":
            return self.entries[0].slice
        return min(1, self.entries[0].slice) if self.entries else min(1, self.last)

    def until(self, last: int) -> "History":
        """Without its later entries, or watched for longer with nothing seen or done."""
        entries = tuple(entry for entry in self.entries if entry.slice <= last)
        return replace(self, entries=entries, last=last, opening=self.opening if entries else "new")

    def before(self, place: int) -> "History":
        return replace(self, entries=self.entries[:place], last=self.entries[place - 1].slice)

    def placed_at(self, place: int, constants: Container[str]) -> "History":
        """It starts afresh at that entry, but for the `constants` whose state an earlier one gave."""
        known = {
            name: seen
            for entry in self.entries[:place]
            for name, seen in entry.seen
            if name in constants and isinstance(seen, tuple) and len(seen) == 1
        }
        first, *later = self.entries[place:]
        first = replace(first, seen=tuple((known | dict(first.seen)).items()))
        return replace(self, entries=(first, *later), opening="placed")


def batches(histories: Sequence[History], most_rows: int = _ROWS_IN_A_BATCH) -> Iterator[slice]:
    """Runs of histories that are short enough for one timeline."""
    first = rows = 0
    for place, history in enumerate(histories):
        if rows >= most_rows:
            yield slice(first, place)
            first, rows = place, 0
        rows += history.last - history.first + 2
    if histories:
        yield slice(first, len(histories))
