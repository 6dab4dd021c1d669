"""Warnings, notes, progress and cancelling, alone and through real studies."""

import math
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import virmalab as vl
from virmalab.core import run

PUMP = {
    "time": {"horizon": 12},
    "parameters": {"T": 6},
    "components": {"pump": {"states": ["ok", "failed"], "rates": {"ok": {"failed": 0.1}}}},
    "actions": {"renew": {"when": "every(T)", "effect": {"pump": "ok"}}},
    "indicators": {"renewals": "renew", "down": "pump != ok"},
}


class Listener:
    """Keeps the reports of the task that has this `total`, and asks to stop once `stop_at` of it is done."""

    def __init__(self, total, stop_at=math.inf):
        self.total = total
        self.reports, self.stop_at, self.cancel = [], stop_at, threading.Event()

    def __call__(self, label, amount, total):
        if total == self.total:
            self.reports.append(amount)
            if amount >= self.stop_at:
                self.cancel.set()

    def listening(self):
        return run.monitored(self, self.cancel)


def test_two_threads_keep_their_warnings_and_notes_apart():
    both_inside = threading.Barrier(2, timeout=30)

    def study(name):
        with run.collect_warnings() as warned, run.collect_notes() as notes:
            both_inside.wait()
            run.warn(f"{name} warns")
            run.add_note(f"{name} notes")
            run.add_note(f"{name} notes")
            both_inside.wait()
        return warned, notes

    with run.collect_warnings() as outside, ThreadPoolExecutor(2) as threads:
        first, second = threads.map(study, "ab")
    assert first == (["a warns", "a notes"], ["a notes"])
    assert second == (["b warns", "b notes"], ["b notes"])
    assert outside == []


def test_a_warning_that_nobody_collects_names_the_line_of_the_user():
    with pytest.warns(vl.VirmalabWarning, match="mind the gap") as caught:
        run.add_note("mind the gap")
    assert caught[0].filename == __file__


def test_a_note_is_kept_even_if_warnings_are_ignored():
    with warnings.catch_warnings(action="ignore"), run.collect_notes() as notes:
        run.add_note("the grid is coarse")
    assert notes == ["the grid is coarse"]


def test_only_the_outermost_task_of_several_pieces_is_reported():
    reports = []
    with (
        run.monitored(lambda *report: reports.append(report)),
        run.task("whole", 1),
        run.task("outer", 3) as advance,
    ):
        advance(1)
        with run.task("nested", 5) as advance_nested:
            advance_nested(5)
        advance(2)
    assert reports == [("outer", 1, 3), ("outer", 3, 3)]


def test_the_progress_of_a_sweep_reaches_the_listener():
    listener = Listener(total=4)
    with listener.listening():
        vl.sweep(vl.Model(**PUMP), {"T": [2, 3, 4, 6]})
    assert listener.reports == [1, 2, 3, 4]


def test_cancelling_stops_a_sweep_and_leaves_the_next_one_alone():
    listener, model = Listener(total=10, stop_at=2), vl.Model(**PUMP)
    with pytest.raises(run.Cancelled), listener.listening():
        vl.sweep(model, {"T": "1:10:1"})
    assert listener.reports == [1, 2]
    assert vl.sweep(model, {"T": [3, 4]}).table["total(renewals)"].tolist() == pytest.approx([4, 3])


@pytest.mark.parametrize("workers", [1, 2])
def test_cancelling_stops_a_sample_part_way(workers):
    listener = Listener(total=10**7, stop_at=1)
    with pytest.raises(run.Cancelled), listener.listening():
        vl.evaluate(vl.Model(**PUMP), method="sample", runs=10**7, workers=workers)
    (amount,) = listener.reports
    assert amount < 10**7


def test_cancelling_stops_exact_inference():
    cancel = threading.Event()
    cancel.set()
    with pytest.raises(run.Cancelled), run.monitored(cancel=cancel):
        vl.evaluate(vl.Model(**PUMP))


def test_a_cancelled_search_gives_its_best_so_far():
    listener = Listener(total=10, stop_at=4)
    with pytest.raises(vl.SearchInterrupted) as interrupted, listener.listening():
        vl.optimize(vl.Model(**PUMP), vary={"T": "1:10:1"}, minimize="total(renewals)", algorithm="grid")
    front = interrupted.value.front
    assert (front.stopped, front.optimal, front.evaluations) == ("interrupted", False, 4)
    # The grid goes up from T = 1, and T = 4 has the fewest renewals so far: at 4, 8 and 12.
    assert front.table[["T", "total(renewals)"]].to_numpy().tolist() == [[4, pytest.approx(3)]]
