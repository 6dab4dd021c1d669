"""From each update of the estimates to a decision, and to the lines of the log that explain it."""

import math
from typing import Any

import pandas as pd

from virmalab.errors import quoted
from virmalab.studies.common.result import format_number
from virmalab.studies.fit.intervals import NORMAL_QUANTILE
from virmalab.studies.monitor.planning import Outlook, Planner
from virmalab.studies.monitor.result import shown_date
from virmalab.studies.monitor.watching import Update

_COLUMNS = {
    "log": ("event", "message"),
    "alarms": ("test", "statistic", "threshold", "since"),
    "estimates": ("parameter", "estimate", "low", "high"),
    "measures": ("measure", "updated_plan", "previous_plan", "fixed_plan"),
}


class Journal:
    """`outlook` is that of the plan in force. With no `tolerance`, the plan is never searched."""

    def __init__(
        self, dates: "pd.Index[Any]", planner: Planner, labels: list[str], tolerance: float | None
    ) -> None:
        self._dates, self._planner, self._labels, self._tolerance = dates, planner, labels, tolerance
        self._columns = {**_COLUMNS, "plans": tuple(planner.written)}
        self._rows: dict[str, list[tuple[int, tuple[Any, ...]]]] = {name: [] for name in self._columns}
        self._look, self._values = 0, planner.space.flat(planner.freed.model.case.values)
        self.outlook = self._fixed = self._at_last_search = Outlook(planner.written, {}, [])

    def add(self, update: Update) -> None:
        planner, self._look = self._planner, update.look
        self._add_alarms(update)
        self._add_estimates(update)
        former, present = self.outlook, planner.outlook(update.x, update.doubt, self.outlook.plan)
        self.outlook = present
        if planner.measures:
            self._say("effect", self._figures(present, former))
        if planner.problem is not None and self._tolerance is not None:
            self._decide(update, self._tolerance)
        elif trouble := _trouble(present):
            self._say("limit", trouble)
        if update.cause == "reference":
            self._fixed = self.outlook
        fixed = planner.values(update.x, self._fixed.plan)
        for text in planner.measures:
            self._write(
                "measures",
                text,
                self.outlook.values[text].value,
                present.values[text].value,
                fixed[text].value,
            )
        self._write("plans", *(self.outlook.plan[name] for name in self._columns["plans"]))

    def table(self, name: str) -> pd.DataFrame:
        looks, rows = [look for look, _ in self._rows[name]], [row for _, row in self._rows[name]]
        return pd.DataFrame(rows, self._dates[looks], list(self._columns[name]))

    def _write(self, table: str, *cells: Any) -> None:
        self._rows[table].append((self._look, cells))

    def _say(self, event: str, message: str) -> None:
        self._write("log", event, message)

    def _add_alarms(self, update: Update) -> None:
        for test, statistic, threshold in update.alarms:
            self._write("alarms", test, statistic, threshold, self._dates[update.since])
            self._say(
                "drift", f"{test} has moved by {statistic:.1f} standard errors (threshold {threshold:.1f})"
            )

    def _add_estimates(self, update: Update) -> None:
        space, event = self._planner.space, "reference" if update.cause == "reference" else "refit"
        values, slopes = space.values(update.x), space.jacobian(update.x)
        since = "time " * (self._dates.name == "time") + shown_date(self._dates[update.since])
        for index, (label, slope) in enumerate(zip(self._labels, slopes, strict=True)):
            error = math.sqrt(slope @ update.spread @ slope)
            reach = NORMAL_QUANTILE * update.spread @ slope / (error or 1.0)
            low, high = (float(space.values(update.x + side * reach)[index]) for side in (-1, 1))
            self._write("estimates", label, values[index], low, high)
            if not error and event == "reference":
                self._say(event, f"{label} = {_number(values[index])}, taken as true")
            elif slope[update.moved].any():
                change = f"{_number(self._values[index])} -> {_number(values[index])}"
                interval = f"{_number(low)} to {_number(high)}"
                self._say(event, f"{label} {change} ({interval}), from the records since {since}")
        self._values = values

    def _decide(self, update: Update, tolerance: float) -> None:
        present, problem = self.outlook, self._planner.problem
        assert problem is not None
        if update.cause == "reference":
            reason = ", and ".join(filter(None, ["first search", _trouble(present)]))
        else:
            reason = _trouble(present) or self._moves(tolerance)
        if not reason:
            self._say("plan kept", f"no search: no limit at risk, and no effect over {100 * tolerance:g}%")
            return
        self.outlook = self._at_last_search = found = self._planner.searched(update.x, update.doubt, present)
        changes = [
            f"{name} {problem.show(name, present.plan[name])} -> {problem.show(name, value)}"
            for name, value in found.plan.items()
            if value != present.plan[name]
        ]
        if changes:
            self._say("new plan", f"{reason}: {', '.join(changes)}")
            self._say("effect", self._figures(found, present))
        else:
            self._say("plan kept", f"{reason}: no plan found is clearly better")
        if trouble := _trouble(found):
            self._say("limit", f"even so, {trouble}; widen the search")

    def _moves(self, tolerance: float) -> str:
        now, then = self.outlook.values, self._at_last_search.values
        moved = [
            text
            for text in self._planner.measures
            if abs(now[text].value - then[text].value) > tolerance * abs(then[text].value)
        ]
        return f"{quoted(moved)} moved by over {100 * tolerance:g}% since the last search" if moved else ""

    def _figures(self, new: Outlook, old: Outlook) -> str:
        def figure(text: str) -> str:
            before = f"{_number(old.values[text].value)} -> " if old.values else ""
            return f"{text} {before}{_number(new.values[text].value)}"

        return ", ".join(map(figure, self._planner.measures))


def _trouble(outlook: Outlook) -> str:
    if broken := [own.limit.text for own in outlook.standings if not own.is_kept]:
        return f"{quoted(broken)} is broken"
    return "; ".join(
        f"`{own.limit.text}` may be broken ({_number(own.value)} at cautious values)"
        for own in outlook.standings
        if not own.is_safe
    )


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else format_number(value, digits=3)
