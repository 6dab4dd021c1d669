"""A formula, and what can be done with it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import sympy as sp
from numpy.typing import ArrayLike

from virmalab.core.arrays import Floats
from virmalab.core.run import warn
from virmalab.errors import VirmalabError, quoted, suggestion
from virmalab.inference.symbolic.closed_form import ClosedForm
from virmalab.model import Model
from virmalab.studies.common.labels import parameter_label
from virmalab.studies.common.result import Result, Section, format_number, section_html
from virmalab.studies.formula.printing import latex_text, parsable_text, readable_text
from virmalab.studies.formula.roots import crossings, search_points, with_edges

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TERMS_SHOWN = 150
_MOST_CHARACTERS_SHOWN = 12_000


@dataclass(frozen=True, eq=False, repr=False)
class Formula(Result):
    """A measure as a function of some parameters: what `formula` gives. Call it on numbers or on arrays.

    `measure` is what it is the formula of, and `model` holds the current values of the symbols. `order` is that of
    a Taylor polynomial, or None for a closed form.
    """

    model: Model
    measure: str
    order: int | None
    _form: ClosedForm

    @property
    def expression(self) -> sp.Expr:
        """The formula in sympy. Floats put into it may cancel badly: call the formula instead, or put in fractions."""
        return self._form.expression

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        """The sympy symbols, in the order in which a call takes them."""
        return tuple(self._form.point)

    @property
    def exact(self) -> bool:
        """Whether the coefficients are fractions. If not, they are floats with the digits that their sum needs."""
        return self._form.is_exact

    @property
    def latex(self) -> str:
        """The expression in LaTeX."""
        return latex_text(self.expression)

    @property
    def notes(self) -> tuple[str, ...]:
        """The caveats on its numbers."""
        return () if self.order is None else (f"This Taylor polynomial holds only near {self._where()}.",)

    def __call__(self, /, *values: ArrayLike, **named: ArrayLike) -> Any:
        """The value at the symbols' values, which broadcast together. One that is left out keeps the model's."""
        in_order = dict(zip(self._current, values, strict=False))
        if len(values) > len(in_order) or not named.keys().isdisjoint(in_order):
            raise VirmalabError(f"this formula takes {quoted(self._current)}, once each")
        points, shape = self._points(in_order | named)
        found = self._form.values(points)
        if np.isnan(found).any():
            warn(self._why_not_a_number(points, found))
        return found.reshape(shape) if shape else float(found[0])

    def diff(self, symbol: str | sp.Symbol | None = None) -> "Formula":
        """The derivative by `symbol`, which need not be named if there is only one."""
        name = self._chosen(symbol)
        if self.order == 0:
            raise VirmalabError(
                "a Taylor polynomial of order 0 says nothing of a derivative; raise the order"
            )
        return replace(
            self,
            measure=f"d({self.measure})/d({name})",
            order=self.order and self.order - 1,
            _form=self._form.derivative(sp.Symbol(name)),
        )

    def solve(
        self,
        threshold: float,
        symbol: str | sp.Symbol | None = None,
        *,
        between: tuple[float, float] | None = None,
        at: Mapping[str, float] | None = None,
    ) -> list[float]:
        """The values of `symbol` at which the formula crosses `threshold`, lowest first.

        The search covers `between`; by default all that the model allows, on either side of 0, up to a million
        times the current value. The other symbols keep their current values, or take those of `at`. The
        crossings of a Taylor polynomial are those of the measure only near the current values.
        """
        name = self._chosen(symbol)
        if not (isinstance(threshold, Real) and math.isfinite(threshold)):
            raise VirmalabError(f"the threshold must be a finite number, not {threshold!r}")
        others: dict[str, Any] = {self._chosen(other): value for other, value in (at or {}).items()}
        if name in others or any(np.ndim(value) for value in others.values()):
            raise VirmalabError(f"`at` gives one number for each symbol other than `{name}`")

        def laid_out(points: Floats) -> Floats:
            return self._points(others | {name: points})[0]

        points = search_points(self._current[name], None if between is None else _checked_range(between))
        points = with_edges(points, lambda own: self._form.allows(laid_out(own)))
        return crossings(lambda own: self._form.values(laid_out(own)) - threshold, points)

    def plot(
        self,
        symbol: str | sp.Symbol | None = None,
        *,
        between: Mapping[str, tuple[float, float]] | tuple[float, float] | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw on `ax` a curve in `symbol`; or with several symbols and none named, a map in the first two.

        `between` is the range of the curve, or one for each symbol by name.
        """
        from virmalab.plots.sweeps import plot_curve, plot_heat_map

        names = list(self._current)[:2] if symbol is None else [self._chosen(symbol)]
        if not isinstance(between, Mapping):
            between = {} if between is None else {names[0]: between}
        ranges = {self._chosen(name): _checked_range(own) for name, own in between.items()}
        count = 201 if len(names) == 1 else 61
        axes = [
            pd.Index(
                np.linspace(*(ranges.get(name) or self._range(name)), count),
                name=parameter_label(self.model, name),
            )
            for name in names
        ]
        points, shape = self._points(dict(zip(names, np.meshgrid(*axes), strict=True)))
        values = self._form.values(points).reshape(shape)
        title = self.measure if self.order is None else f"{self.measure}, to order {self.order}"
        if len(names) == 1:
            return plot_curve(pd.DataFrame({title: values}, axes[0]), current=self._current[names[0]], ax=ax)
        current = (self._current[names[0]], self._current[names[1]])
        return plot_heat_map(pd.DataFrame(values, axes[1], axes[0]), title=title, current=current, ax=ax)

    @property
    def _current(self) -> dict[str, float]:
        return {symbol.name: value for symbol, value in self._form.point.items()}

    def _chosen(self, symbol: str | sp.Symbol | None) -> str:
        if symbol is None and len(self._current) > 1:
            raise VirmalabError(f"say which symbol: {quoted(self._current)}")
        name = next(iter(self._current)) if symbol is None else str(symbol)
        if name not in self._current:
            raise VirmalabError(f"this formula has no symbol `{name}`; {suggestion(name, self._current)}")
        return name

    def _points(self, named: Mapping[str, ArrayLike]) -> tuple[Floats, tuple[int, ...]]:
        """A row for each symbol, and the shape that the values broadcast to."""
        given = {**self._current, **{self._chosen(name): value for name, value in named.items()}}
        try:
            stacked = np.array(np.broadcast_arrays(*(np.asarray(own, dtype=float) for own in given.values())))
        except (TypeError, ValueError) as error:
            raise VirmalabError(
                f"a formula takes numbers, or arrays that broadcast together: {error}"
            ) from None
        return stacked.reshape(len(given), -1), stacked.shape[1:]

    def _why_not_a_number(self, points: Floats, found: Floats) -> str:
        missing, outside = np.count_nonzero(np.isnan(found)), np.count_nonzero(~self._form.allows(points))
        if outside == missing:
            cause = "the model does not allow them, as with a probability over 1"
        else:
            cause = "it has a corner or a 0 / 0 there" + (
                ", or the model does not allow them" if outside else ""
            )
        return (
            f"this formula has no value at {missing:,} of these {len(found):,} points, and gives NaN: {cause}"
        )

    def _range(self, name: str) -> tuple[float, float]:
        """All of a probability that is not small; otherwise from half to twice the value, less for a series."""
        current = self._current[name]
        is_probability = not self._form.allows(self._points({name: [-0.01, 1.01]})[0]).any()
        if self.order is None and is_probability and current >= 0.05:
            return 0.0, 1.0
        ends = (0.5, 2.0) if self.order is None else (0.75, 1.25)
        low, high = sorted(current * end for end in ends) if current else (0.0, 0.1)
        return low, min(high, 1.0) if is_probability else high

    def _description(self) -> tuple[str, ...]:
        kind = "Closed form" if self.order is None else f"Taylor polynomial of order {self.order}"
        coefficients = "exact" if self.exact else "floating-point"
        count = self._form.term_count
        return (
            f"{kind}: {count:,} term{'s' * (count > 1)}, with {coefficients} coefficients.",
            f"At {self._where()} it is {format_number(self()) or 'not a number'}.",
        )

    def _where(self) -> str:
        return ", ".join(f"{name} = {format_number(value)}" for name, value in self._current.items())

    def _is_short(self) -> bool:
        return (
            self._form.term_count <= _MOST_TERMS_SHOWN
            and len(readable_text(self.expression)) <= _MOST_CHARACTERS_SHOWN
        )

    def _sections(self) -> list[Section]:
        text = (
            readable_text(self.expression)
            if self._is_short()
            else "(too long to show: --json gives it whole)"
        )
        return [Section(f"{self.measure} =", None, (text, "", *self._description(), *self.notes))]

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        terms = [term.as_coeff_Mul() for term in sp.Add.make_args(self.expression)]
        rows = [(readable_text(rest), float(factor), str(factor)) for factor, rest in terms]
        return {"Terms": pd.DataFrame(rows, columns=["term", "coefficient", "all_digits"]).set_index("term")}

    def _json(self) -> Mapping[str, Any]:
        return {
            "formula": parsable_text(self.expression),
            "latex": self.latex,
            "measure": self.measure,
            "symbols": self._current,
            "value": self(),
            "exact": self.exact,
            "order": self.order,
            "threshold": None,
            "solutions": None,
            "unit": self.model.unit,
            "notes": self.notes,
        }

    def _sympy_(self) -> sp.Expr:
        return self.expression

    def _repr_latex_(self) -> str | None:
        return rf"$\displaystyle {self.latex}$" if self._is_short() else None

    def _repr_html_(self) -> str | None:  # type: ignore[override]
        # A notebook prefers HTML to LaTeX, so there is none where the formula can be typeset.
        return None if self._is_short() else section_html(self._sections()[0])


def _checked_range(between: Any) -> tuple[float, float]:
    try:
        low, high = map(float, between)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low < high and math.isfinite(high - low)):
        raise VirmalabError(f"a range is two finite numbers, the lower first, not {between!r}")
    return low, high
