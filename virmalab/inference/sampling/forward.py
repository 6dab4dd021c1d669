"""Independent histories. The work is cut into chunks by the request alone, whoever runs them."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.core.run import add_note, task
from virmalab.inference.sampling.beliefs.running import Believing
from virmalab.inference.sampling.dynamics import Outputs
from virmalab.inference.sampling.kernel import SOUND, Program, new_lanes, run
from virmalab.inference.sampling.machine import machine_for
from virmalab.inference.sampling.summaries import GROUPS, Moments, Summary
from virmalab.inference.sampling.variates import Key, named_key
from virmalab.language.expr import Expr
from virmalab.network.case import Case
from virmalab.network.timeline import Timeline

Job = TypeVar("Job")
Done = TypeVar("Done")
Tally = tuple[Expr, Floats]
"""An expression, and the weight of each slice in its sum over one history."""

LANES = GROUPS
"""The histories in a block, which the kernel runs at once."""
_SLICES_A_CHUNK = 2**22
_MOST_BLOCKS_A_CHUNK = 32
_BLOCKS_FILTERED_AT_ONCE = 4
_RECORDS_A_CHUNK = 2**24
_MOST_PENDING = 256
_PENDING_BYTES = 2**29


@dataclass(frozen=True, eq=False)
class Chunk:
    sums: Floats
    """As in `Moments`."""
    tallies: Floats
    """By tally and history."""
    records: Floats
    """By slice, column and history."""
    failed: tuple[int, float]
    """As `kernel.run` returns it."""
    notes: frozenset[str]


@dataclass(frozen=True)
class Sampler:
    """Where random numbers come from, and who does the work: by default, a thread for each core."""

    seed: int = 0
    executor: Executor | None = None
    threads: int | None = None

    def chunks(
        self,
        case: Case,
        histories: range | Integers,
        *,
        series: Sequence[Expr] = (),
        tallies: Sequence[Tally] = (),
        records: Sequence[Expr] = (),
    ) -> Iterator[Chunk]:
        """The histories with these numbers, in order. Each is the same whatever is asked of it."""
        outputs = Outputs(tuple(series), tuple(expr for expr, _ in tallies), tuple(records))
        weights = [own for _, own in tallies]
        machine = machine_for(case, outputs, Timeline.of(case.slices), len(histories), weights)
        size = _chunk_size(case.slices, len(records), is_filtered=machine.believing is not None)
        jobs = [histories[first : first + size] for first in range(0, len(histories), size)]
        counts = len(series), len(tallies), len(records)
        work = partial(_chunk, machine.program, machine.believing, named_key(self.seed), counts)
        chunk_bytes = 8 * case.slices * (2 * len(series) + size * len(records)) + 1
        noted: frozenset[str] = frozenset()
        with task("Sampling histories", len(histories)) as advance:
            for chunk in self.map(work, jobs, int(np.clip(_PENDING_BYTES // chunk_bytes, 2, _MOST_PENDING))):
                machine.check(*chunk.failed)
                # Here, because the warnings of another process would not reach the user.
                for note in sorted(chunk.notes - noted):
                    add_note(note)
                noted |= chunk.notes
                advance(chunk.tallies.shape[1])
                yield chunk

    def summary(
        self, case: Case, runs: int, series: Sequence[Expr], tallies: Sequence[Tally], first: int = 0
    ) -> Summary:
        """Of `runs` histories, numbered from `first`."""
        moments, notes = None, set[str]()
        for chunk in self.chunks(case, range(first, first + runs), series=series, tallies=tallies):
            own = Moments.of(chunk.tallies, chunk.sums)
            moments = own if moments is None else moments + own
            notes |= chunk.notes
        assert moments is not None
        return replace(moments.summary, notes=tuple(sorted(notes)))

    def map(self, work: Callable[[Job], Done], jobs: Sequence[Job], ahead: int) -> Iterable[Done]:
        """The results in order, with at most `ahead` jobs under way or waiting to be read."""
        if self.executor is None and 1 in (len(jobs), self.threads):
            yield from map(work, jobs)
            return
        from loky import cpu_count

        with ExitStack() as cleanup:
            executor = self.executor or cleanup.enter_context(ThreadPoolExecutor(self.threads or cpu_count()))
            pending: deque[Future[Done]] = deque()
            cleanup.callback(lambda: [future.cancel() for future in pending])
            for job in jobs:
                pending.append(executor.submit(work, job))
                if len(pending) >= ahead:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()


def _chunk_size(slices: int, records: int, *, is_filtered: bool) -> int:
    """Whole blocks, unless the records of one would take too much room."""
    most = _BLOCKS_FILTERED_AT_ONCE if is_filtered else _MOST_BLOCKS_A_CHUNK
    size = LANES * int(np.clip(_SLICES_A_CHUNK // (LANES * slices), 1, most))
    return int(np.clip(_RECORDS_A_CHUNK // (slices * records), 1, size)) if records else size


def _chunk(
    program: Program,
    believing: Believing | None,
    key: Key,
    counts: tuple[int, int, int],
    histories: range | Integers,
) -> Chunk:
    """`counts` are those of the series, the tallies and the records."""
    numbers = np.arange(histories.start, histories.stop) if isinstance(histories, range) else histories
    sums, notes = np.zeros((len(program.slices), counts[0], 2)), set[str]()
    width, runner = (LANES, run) if believing is None else (len(numbers), partial(believing.run, notes=notes))
    tallies, records = [], []
    for first in range(0, len(numbers), width):
        block = numbers[first : first + width]
        lanes = new_lanes(program, len(block), sums, *counts[1:])
        failed = runner(program, lanes, key, block)
        tallies.append(lanes.tallies)
        records.append(lanes.records[1:])
        if failed[0] != SOUND:
            break
    return Chunk(sums[1:], np.hstack(tallies), np.dstack(records), failed, frozenset(notes))
