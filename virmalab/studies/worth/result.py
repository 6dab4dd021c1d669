"""The best policies with an inspection and without it, and what lies between them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from virmalab.errors import VirmalabError, quoted
from virmalab.model import Model
from virmalab.studies.common.limits import ERRORS_OF_DOUBT
from virmalab.studies.common.result import STDERR_HEADING, Result, Section, format_number
from virmalab.studies.worth.break_even import BreakEven
from virmalab.studies.worth.searching import Best

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Worth(Result):
    """The `gain` in the `objective` that an inspection brings after paying for it, with its `gain_stderr`.

    `price` names the parameter that holds its price, if there is one.
    """

    objective: str
    price: str | None
    gain: float
    gain_stderr: float
    _subject: str
    _with: Best
    _without: Best
    _break_even: BreakEven | None
    _no_break_even: str | None
    """Why there is none."""
    _sampling: Mapping[str, int]
    _cautions: tuple[str, ...]
    _blind: tuple[str, ...]
    """The actions that read the inspection, if nothing was given to take its place."""

    @property
    def break_even(self) -> float | None:
        """The price at which the best policy with the inspection only ties with the best without, if any."""
        return None if self._break_even is None else self._break_even.price

    @property
    def break_even_stderr(self) -> float | None:
        """Its standard error, which is 0 if nothing was sampled."""
        return None if self._break_even is None else self._break_even.stderr

    @property
    def models(self) -> dict[str, Model]:
        """The best policy `with` the inspection, `without` it, and at the `break_even` price."""
        return {name: best.model for name, best in self._cases.items()}

    @property
    def table(self) -> pd.DataFrame:
        """For each of `models`: the objective, its standard error, and the policy."""
        rows = [
            {self.objective: best.found.value, "stderr": best.found.stderr or 0.0, **best.parameters}
            for best in self._cases.values()
        ]
        return pd.DataFrame(rows, index=pd.Index(list(self._cases), name="case"))

    @property
    def notes(self) -> tuple[str, ...]:
        """What the figures leave open."""
        notes = list(self._cautions)
        # Its error is 0 if no history showed a difference, and NaN if an amount with no bound was never seen.
        if self._is_sampled and not abs(self.gain) > ERRORS_OF_DOUBT * self.gain_stderr:
            notes.append("The gain is within two standard errors of nothing; raise --runs to tell.")
        if self._blind:
            notes.append(
                f"Without it, there is no reading for {quoted(self._blind)} to act on. If something else would "
                "be done then, the gain is overstated: set that with --without."
            )
        for side, best in (("with", self._with), ("without", self._without)):
            if not best.enumerated:
                notes.append(f"The policy {side} it is the best found, and may not be optimal.")
            if best.doubtful:
                notes.append(f"The runs are too few to be sure of {quoted(best.doubtful)} {side} it.")
        return (*notes, self._no_break_even) if self._no_break_even else tuple(notes)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The objective of the best policy against the price, beside that without the inspection."""
        from virmalab.plots.sweeps import plot_worth

        if self._break_even is None or self.price is None:
            raise VirmalabError(f"there is no price to plot against. {self._no_break_even}")
        curve = pd.Series(self._break_even.by_price, name=self.objective).rename_axis(self.price).sort_index()
        today = self._with.model.parameters[self.price]
        return plot_worth(curve, self._without.found.value, today, self._break_even.price, ax=ax)

    @property
    def _cases(self) -> dict[str, Best]:
        at_break_even = {"break_even": self._break_even.best} if self._break_even else {}
        return {"with": self._with, "without": self._without, **at_break_even}

    @property
    def _is_sampled(self) -> bool:
        return any(best.found.stderr is not None for best in self._cases.values())

    def _sections(self) -> list[Section]:
        share = f" ({abs(self.gain / base):.1%})" if (base := self._without.found.value) else ""
        change = (
            f"{'gains' if self.gain >= 0 else 'loses'} {_amount(abs(self.gain), self.gain_stderr)}{share}"
        )
        answer = [f"After paying for it, {self._subject} {change} in `{self.objective}`."]
        if self._break_even is not None and self.price is not None:
            even = _amount(self._break_even.price, self._break_even.stderr)
            today = format_number(self._with.model.parameters[self.price])
            answer.append(f"It breaks even at `{self.price}` = {even}; today that is {today}.")
        table = self.table if self._is_sampled else self.table.drop(columns="stderr")
        table = table.rename(columns={"stderr": STDERR_HEADING}, index={"break_even": "break-even"})
        return [Section("Best policies", table, (*answer, *self.notes))]

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        return {"policies": self.table}

    def _json(self) -> Mapping[str, Any]:
        cases = {
            name: {
                "parameters": best.parameters,
                "value": best.found.value,
                "stderr": best.found.stderr or 0.0,
            }
            for name, best in self._cases.items()
        }
        keys = ("objective", "gain", "gain_stderr", "price", "break_even", "break_even_stderr", "notes")
        method = {"method": "sample", **self._sampling} if self._is_sampled else {"method": "exact"}
        return method | {key: getattr(self, key) for key in keys} | {"cases": cases}


def _amount(value: float, stderr: float) -> str:
    if not stderr:
        return format_number(value)
    return f"{format_number(value, digits=4)} ± {format_number(stderr, digits=2) or 'unknown'}"
