"""One model on steps and cells that are halved again and again, from a first step that suits it.

The bias of a step is a smooth function of it only if the step is shorter than the stays, and if the periods,
dates, fixed durations and limits on ages are whole numbers of steps. The first step is chosen for that, and may
be longer than the model's own. A timing that no affordable step divides is treated apart:

- a `fixed` duration becomes a choice between the two nearest whole numbers of steps, with the same mean;
- any other is rounded as usual, and `rounding` says by how much, so that the uncertainty can include it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, cached_property, partial

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.cache import LRUCache
from virmalab.description.document import Keys, Plain
from virmalab.description.edits import with_changes
from virmalab.inference.continuous.own_step import tie_to_step
from virmalab.inference.continuous.richardson import weights_at_zero
from virmalab.inference.continuous.time_scales import TimeScales, Timing, is_multiple
from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, op, parts, substitute
from virmalab.language.laws import only_rises
from virmalab.language.numeric import evaluate, floor
from virmalab.model import Compiled
from virmalab.network.case import MAX_SLICES, Case
from virmalab.network.levels import branches
from virmalab.network.measures import lengthened
from virmalab.network.nodes import Grid, Level, Network, Stay

_LONGEST_FIRST_STEP = 4
"""In the model's own steps. The third step is then no longer than its own."""
_PRICE_OF_ALIGNING = 12
"""How many times shorter the first step may be made, for it to divide one more timing."""
_HARMLESS = 3e-4
"""A rounding of timings, as a share of them, that is not worth a shorter step."""
_MOST_MOVES = 24
_LONG_RUN_IN_STAYS = 24
_MOST_DATES = 10_000
_NETWORKS_KEPT = 16


class RefinedNetworks:
    """A model's network with no paces, finer cells and some durations randomised.

    The engines cache their structures on a network. These last as long as this object, and not as the model.
    """

    def __init__(self, model: Compiled) -> None:
        self.model = model
        self.keeps_step = tie_to_step(model) is not None
        self._networks = LRUCache(_NETWORKS_KEPT)

    def unpaced(self, case: Case) -> Case:
        """A pace is a coarser step for one state, so it goes when the step does."""
        return case.on(self._unpaced)

    def refined(self, grids: Mapping[str, Grid], durations: frozenset[Expr]) -> Network:
        return self._networks.get((tuple(grids.items()), durations), lambda: self._build(grids, durations))

    @cached_property
    def _unpaced(self) -> Network:
        model = self.model
        paced = {
            model.names.entries[name].keys
            for name, component in model.network.components.items()
            if any(stay.pace for stay in component.stays)
        }
        if self.keeps_step or not paced:
            return model.network
        changes: dict[Keys, Plain] = {(*keys, "pace"): {} for keys in paced}
        return Compiled.of(with_changes(model.document, changes)).network

    def _build(self, grids: Mapping[str, Grid], durations: frozenset[Expr]) -> Network:
        """Its plant is refined too, since another policy, such as that of some records, starts from there."""

        @cache
        def plant() -> Network:
            return replace(_refined(self._unpaced.plant(), grids, durations), plant=plant)

        return replace(_refined(self._unpaced, grids, durations), plant=plant)


def _refined(network: Network, grids: Mapping[str, Grid], durations: frozenset[Expr]) -> Network:
    levels = {name: replace(network.levels[name], grid=grid) for name, grid in grids.items()}
    laws = {law: _on_whole_steps(law.args[0]) for law in durations}
    components = {
        name: replace(component, stays=tuple(_with_laws(stay, laws) for stay in component.stays))
        for name, component in network.components.items()
        if laws
    }
    return replace(
        network, levels={**network.levels, **levels}, components={**network.components, **components}
    )


def _on_whole_steps(duration: Expr) -> Expr:
    whole = op("max", op("floor", duration / STEP), ONE)
    longer = op("max", duration / STEP - whole, ZERO)
    return op("mixture", ONE - longer, op("fixed", whole * STEP), longer, op("fixed", (whole + 1) * STEP))


def _with_laws(stay: Stay, laws: Mapping[Expr, Expr]) -> Stay:
    if stay.law is None:
        return stay
    changed = partial(substitute, replacements=laws)
    return replace(
        stay,
        remains=changed(stay.remains),
        moves={state: changed(chance) for state, chance in stay.moves.items()},
        law=changed(stay.law),
        requirements=tuple(needed.rewritten(changed) for needed in stay.requirements),
    )


@dataclass(frozen=True, eq=False)
class Refinement:
    """The cases on which some figures are found, by the number of halvings from `first_step`."""

    networks: RefinedNetworks
    original: Case
    scales: TimeScales
    first_step: float
    within_horizon: bool = True
    """If not, the figures are limits past it, and its number of slices is no obstacle."""
    widenings: int = 0
    """How many times the length of each grid is doubled."""

    @classmethod
    def of(
        cls,
        networks: RefinedNetworks,
        case: Case,
        scales: TimeScales,
        *,
        within_horizon: bool = True,
        by_slice: bool = False,
    ) -> "Refinement":
        """With `by_slice`, every step divides the model's own, so that series can be read at its slices."""
        if networks.keeps_step:
            return cls(networks, case, scales, case.step, within_horizon)
        shortest, own = min(scales.shortest_stay, scales.shortest_timing), case.step
        levels = (case.network.levels[name] for name in scales.levels)
        has_flows = any(level.grid and _flows(level) for level in levels)
        longest = own if by_slice or has_flows else _LONGEST_FIRST_STEP * own
        wanted = min(shortest, max(own, min(longest, shortest / 4)))
        # Rounding a short timing does the most harm. But a calendar that is rounded never repeats as it should,
        # and can lose its last date unless the horizon is exact.
        by_scale = sorted(scales.timings, key=lambda timing: (timing.scale, timing.time))
        calendar = [timing for timing in by_scale if timing.kind in ("period", "date")]
        ends = [timing for timing in by_scale if timing.kind == "end"]
        for foremost in ([], calendar, [*ends, *calendar]):
            times = [own] * by_slice + [timing.time for timing in (*foremost, *by_scale)]
            divisor = _common_divisor(times or [wanted], wanted)
            if all(is_multiple(timing.time, divisor) for timing in calendar):
                break
        # A slightly shorter step may happen to round the other timings much less.
        fewest = math.ceil(divisor / wanted * (1 - 1e-9))
        choices = (
            cls(networks, case, scales, divisor / count, within_horizon)
            for count in range(fewest, fewest + 3)
        )
        return min(
            choices, key=lambda choice: max(choice._harm_of_rounding, _HARMLESS) / choice.first_step**2
        )

    @property
    def refines_step(self) -> bool:
        return not self.networks.keeps_step

    @cached_property
    def grids(self) -> list[Level]:
        levels = (self.original.network.levels[name] for name in sorted(self.scales.levels))
        return [level for level in levels if level.grid]

    @property
    def has_diffusion(self) -> bool:
        """A Wiener level can cross a threshold and come back within a step."""
        growths = parts(self.original.network.levels[name].growth for name in self.scales.levels)
        return self.refines_step and any(growth.op == "wiener_process" for growth in growths)

    @property
    def refines_cells(self) -> bool:
        """Apart from the step. The cells of a flow shrink with the step, so that a clock keeps its whole cells."""
        return any(not (self.refines_step and _flows(level)) for level in self.grids)

    @property
    def smears_a_flow(self) -> bool:
        """Whether a grid may make a flow diffuse. Near a threshold, that bias falls only as the root of the cell."""
        return any(map(_flows, self.grids))

    @property
    def span(self) -> float:
        """About how long a sampled history is. One for the long run lasts many of the longest stays."""
        horizon = float(self.original.values["horizon"])
        return horizon if self.within_horizon else max(horizon, self.scales.longest * _LONG_RUN_IN_STAYS)

    @property
    def fewest_halvings(self) -> int:
        """On a longer step, a chain of moves may not fit between two dates. Its risk is then 0 on every step."""
        steps = min(self.scales.moves, _MOST_MOVES) * self.first_step / self.scales.shortest_timing
        return math.ceil(math.log2(max(steps * self.refines_step, 1)) - 1e-9)

    @property
    def most_halvings(self) -> int:
        """Past these, the slices would be too many."""
        if not (self.refines_step and self.within_horizon):
            return 24
        return math.floor(math.log2(MAX_SLICES * self.first_step / self.original.values["horizon"]))

    def step(self, halvings: int) -> float:
        return float(self.first_step / 2.0**halvings if self.refines_step else self.first_step)

    def case(self, halvings: int, cell_halvings: int) -> Case:
        step = self.step(halvings)
        grids = {level.name: self._grid(level, step, cell_halvings) for level in self.grids}
        case = self.original.on(self.networks.refined(grids, self._randomised))
        if not self.refines_step:
            return case
        case = case.with_step(step)
        return (
            case if self.within_horizon else lengthened(case, int(np.clip(case.slices, 1, MAX_SLICES // 8)))
        )

    def _grid(self, level: Level, step: float, cell_halvings: int) -> Grid:
        assert level.grid is not None
        low, high, cell = map(float, evaluate(vars(level.grid).values(), self.original.values))
        added = cell * math.ceil((high - low) / cell / 2) * (2**self.widenings - 1)
        ends = (
            (low, high + 2 * added)
            if all(map(only_rises, branches(level.growth)))
            else (low - added, high + added)
        )
        if self.refines_step and _flows(level):
            cell *= step / self.original.step
        else:
            # Splitting a growth between points adds a variance of about cell^2 in each step.
            cell /= 2 ** (
                math.floor(math.log2(max(self.original.step / self.first_step, 1)) / 2) + cell_halvings
            )
        return Grid(*map(const, (*ends, cell))) if self.widenings else replace(level.grid, cell=const(cell))

    def rounding(self, halvings: int) -> Floats:
        """(timings,): by what share of its scale each of those that are rounded is moved."""
        step, horizon = self.step(halvings), self.original.values["horizon"]
        moved = []
        for kind, time, scale, _ in self._rounded:
            count = int(np.clip(horizon / time, 1, _MOST_DATES)) if kind == "period" else 1
            times = time * np.arange(1, 1 + (count if self.within_horizon or count == 1 else _MOST_DATES))
            sign = 1 if kind == "end" else -1
            moved.append(float(np.mean(sign * floor(sign * times / step) * step - times)) / scale)
        return np.array(moved)

    @property
    def _harm_of_rounding(self) -> float:
        """To the limit from the first three steps."""
        return float(np.abs(weights_at_zero((0, 1, 2), 3) @ np.array([*map(self.rounding, range(3))])).sum())

    @cached_property
    def _misaligned(self) -> list[Timing]:
        timings = self.scales.timings if self.refines_step else ()
        return [timing for timing in timings if not is_multiple(timing.time, self.first_step)]

    @cached_property
    def _randomised(self) -> frozenset[Expr]:
        laws = (timing.source for timing in self._misaligned if timing.kind == "duration")
        return frozenset(law for law in laws if not law.refs)

    @cached_property
    def _rounded(self) -> list[Timing]:
        """Copies and repeated comparisons share a timing, which counts once."""
        rounded = (timing for timing in self._misaligned if timing.source not in self._randomised)
        return sorted({timing._replace(source=ZERO) for timing in rounded}, key=lambda timing: timing[:3])


def _flows(level: Level) -> bool:
    return any(growth.op == "flow" and growth.args[0] is not ZERO for growth in branches(level.growth))


def _common_divisor(times: Sequence[float], wanted: float) -> float:
    """It divides the first of the times, and as many others as it can, in order, while it stays near `wanted`."""
    divisor = times[0]
    for time in dict.fromkeys(times[1:]):
        most = int(divisor / wanted * _PRICE_OF_ALIGNING) + 1
        parts_needed = Fraction(time / divisor).limit_denominator(most).denominator
        if is_multiple(time, divisor / parts_needed):
            divisor /= parts_needed
    return divisor
