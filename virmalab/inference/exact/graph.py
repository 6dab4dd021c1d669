"""The joint states of a cluster found so far, within the memory budget.

The graph does not depend on the numbers, so it is kept from one evaluation to the next. Results do not depend
on what it already holds: beliefs list their states in the order of first arrival, not by number.
"""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from virmalab.core.arrays import Floats, Indices
from virmalab.core.memory import check_memory, memory_budget
from virmalab.inference.exact import exploring
from virmalab.inference.exact.exploring import DONE, MOVES, READS, STATES, Graph, Rules

_FIRST_CAPACITY = 2048
_EXPLORED_AHEAD = 100_000
"""Edges found before they are asked for: all of a small cluster, which then never waits for Python."""
_SHARE_KEPT = 0.3
"""Of the budget, for all the graphs that are not in use."""


class StateGraph:
    def __init__(self, rules: Rules, start_cells: Indices, start_latch: int) -> None:
        self.rules = rules
        self._start_cells, self._start_latch = start_cells, start_latch
        self._lock = threading.RLock()
        self._ready = False
        self._allocate(1, 1, 1)

    @property
    def size(self) -> int:
        return int(self.arrays.used[STATES])

    @property
    def bytes(self) -> int:
        return self._bytes(
            len(self.arrays.coarse), len(self.arrays.move_target), len(self.arrays.read_target)
        )

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """The numbers of states hold only inside this. Outside, the graph may be dropped to save memory."""
        with self._lock:
            _idle.take(self)
            if not self._ready:
                self.restart()
                self._grown(
                    lambda: exploring.explore(
                        self.arrays, self.rules, min(_EXPLORED_AHEAD, memory_budget() // 2000)
                    )
                )
            try:
                yield
            except BaseException:
                self.drop()
                raise
        _idle.put(self)

    def expand(self, states: Indices, reading: bool, form: int) -> None:
        self._grown(lambda: exploring.expand(self.arrays, self.rules, states, reading, form))

    def restart(self, states: Indices | None = None) -> Indices:
        """Forget everything but the initial states and `states`, whose new numbers are returned."""
        kept = self.arrays.cells[:0] if states is None else self.arrays.cells[states]
        needed = len(self._start_cells) + len(kept) + 1
        self._allocate(max(_FIRST_CAPACITY, 1 << needed.bit_length()), _FIRST_CAPACITY, _FIRST_CAPACITY)
        numbers = np.zeros(needed - 1, dtype=np.uint32)
        exploring.add_states(
            self.arrays, self.rules, np.vstack([self._start_cells, kept]), self._start_latch, numbers
        )
        self.starts = numbers[: len(self._start_cells)]
        self._ready = True
        return numbers[len(self._start_cells) :]

    def drop(self) -> bool:
        """Free the memory, unless another thread is using it."""
        if not self._lock.acquire(blocking=False):
            return False
        self._ready = False
        self._allocate(1, 1, 1)
        self._lock.release()
        return True

    def _bytes(self, states: int, moves: int, reads: int) -> int:
        tracks, forms = self._start_cells.shape[1], len(self.rules.latched) + len(self.rules.read_example)
        # The hash table and the arrays that a sweep works in count with the states.
        return int(4 * (states * (tracks + forms + 10) + moves * (tracks + 1) + reads))

    def _allocate(self, states: int, moves: int, reads: int) -> None:
        check_memory(self._bytes(states, moves, reads), 1)
        tracks = self._start_cells.shape[1]
        self.arrays = Graph(
            used=np.ones(3, dtype=np.int64),
            cells=_zeros(states, tracks),
            table=_zeros(2 * states),
            coarse=_zeros(states),
            move_first=_zeros(len(self.rules.latched), states),
            move_count=_zeros(states),
            move_target=_zeros(moves),
            move_slots=_zeros(moves, tracks),
            read_first=_zeros(len(self.rules.read_example), states),
            read_target=_zeros(reads),
            scratch=_zeros(4, tracks),
        )
        self.masses: Floats = np.zeros(states)
        """Zero between the stages of a sweep, which accumulates in it."""

    def _grown(self, work: Callable[[], int]) -> None:
        while (short := work()) != DONE:
            old = self.arrays
            sizes = [len(old.coarse), len(old.move_target), len(old.read_target)]
            sizes[short] *= 2
            check_memory(self._bytes(*sizes), 1)
            if short == STATES:
                longer: dict[str, Any] = {
                    name: _longer(getattr(old, name), 0) for name in ("cells", "coarse", "move_count")
                }
                longer |= {name: _longer(getattr(old, name), 1) for name in ("move_first", "read_first")}
                self.arrays = old._replace(table=_zeros(2 * sizes[STATES]), **longer)
                self.masses = np.zeros(sizes[STATES])
                exploring.rehash(self.arrays)
            elif short == MOVES:
                self.arrays = old._replace(
                    move_target=_longer(old.move_target, 0), move_slots=_longer(old.move_slots, 0)
                )
            elif short == READS:
                self.arrays = old._replace(read_target=_longer(old.read_target, 0))


def _zeros(*shape: int) -> Indices:
    return np.zeros(shape, dtype=np.uint32)


def _longer(array: Indices, axis: int) -> Indices:
    longer = _zeros(*(size * 2 if index == axis else size for index, size in enumerate(array.shape)))
    longer[tuple(map(slice, array.shape))] = array
    return longer


class _IdleGraphs:
    """Drops the graphs that were used longest ago, when together they hold too much."""

    def __init__(self) -> None:
        self._sizes: OrderedDict[weakref.ref[StateGraph], int] = OrderedDict()
        self._total = 0
        self._lock = threading.Lock()

    def take(self, graph: StateGraph) -> None:
        with self._lock:
            self._total -= self._sizes.pop(weakref.ref(graph), 0)

    def put(self, graph: StateGraph) -> None:
        with self._lock:
            key = weakref.ref(graph)
            self._total += graph.bytes - self._sizes.get(key, 0)
            self._sizes[key] = graph.bytes
            while self._total > _SHARE_KEPT * memory_budget():
                key, size = self._sizes.popitem(last=False)
                self._total -= size
                if (oldest := key()) is not None:
                    oldest.drop()


_idle = _IdleGraphs()
