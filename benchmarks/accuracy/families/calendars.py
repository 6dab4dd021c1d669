"""Calendars that the step does not divide."""

import math

from benchmarks.accuracy.drawing import Draw, Duration, Problem, time_section, wearing_unit
from benchmarks.accuracy.references import Truth
from benchmarks.accuracy.references.dates import every, gaps
from benchmarks.accuracy.references.renewal import renewal_total

Calendar = tuple[dict[str, str], float, dict[str, list[float]]]
"""The `time` section, the horizon in months, and the dates of each condition on which the unit is renewed."""


def _weeks_against_years(draw: Draw) -> Calendar:
    """The last date is the horizon, which is no whole number of weeks."""
    horizon = Duration(f"{draw.choice(2, 3, 4, 5, 6, 8, 10)} years", "month")
    period = Duration(draw.choice("1 year", "1 year", "6 months", "3 months"), "month")
    return time_section("month", "1 week", horizon), horizon, {f"every({period})": every(period, horizon)}


def _weeks_against_months(draw: Draw) -> Calendar:
    horizon, period = draw.years(3, 10, "month"), Duration(f"{draw.integer(6, 40)} weeks", "month")
    return time_section("month", 1, horizon), horizon, {f"every({period})": every(period, horizon)}


def _odd_period(draw: Draw) -> Calendar:
    """Such as 4.3 months, or any real with a first date of its own."""
    horizon, period = draw.years(3, 10, "month"), draw.real(2, 10, digits=2 if draw.rounded else 6)
    time = time_section("month", draw.choice(1, 1, 3), horizon)
    if draw.rounded:
        return time, horizon, {f"every({period})": every(period, horizon)}
    first = draw.real(1, period)
    return time, horizon, {f"every({period}, first={first})": every(period, horizon, first)}


def _two_periods(draw: Draw) -> Calendar:
    horizon, periods = draw.years(5, 15, "month"), (draw.period(4, 11), draw.period(12, 36))
    time = time_section("month", draw.choice("1 week", 1, 3), horizon)
    return time, horizon, {f"every({period})": every(period, horizon) for period in periods}


def _dates_near_the_horizon(draw: Draw) -> Calendar:
    """The last date is at the horizon, or some days on either side of it."""
    horizon = draw.integer(20, 60)
    last = round(horizon + draw.choice(0, 0, -0.2, 0.2), 1)
    dates = [draw.number(3, 8), draw.number(9, 18), last]
    time = time_section("month", draw.choice("1 week", 1, 3), horizon)
    return time, horizon, {f"at({dates})": [date for date in dates if date <= horizon]}


CALENDARS = (_weeks_against_years, _weeks_against_months, _odd_period, _two_periods, _dates_near_the_horizon)


def calendar(draw: Draw, index: int) -> Problem:
    """Block replacement on each kind of calendar, then closures and seasons."""
    variant = index % 7
    if variant < len(CALENDARS):
        return _block_replacement(draw, CALENDARS[variant](draw), index // 7)
    return _closure(draw) if variant == len(CALENDARS) else _season(draw)


def _block_replacement(draw: Draw, calendar: Calendar, index: int) -> Problem:
    """Each date renews the unit, so the intervals between dates are independent renewal processes."""
    time, horizon, conditions = calendar
    life, planned, unplanned = draw.wear_out(15, 60), draw.number(200, 1500), draw.number(3000, 20000)
    overhauls = {
        f"overhaul{number}": {"when": condition, "effect": {"pump": "ok"}}
        for number, condition in enumerate(conditions, 1)
    }
    sections = {
        "time": time,
        "components": {"pump": wearing_unit(life)},
        "actions": {"repair": {"when": "pump == failed", "effect": {"pump": "ok"}}, **overhauls},
        "failure": "pump == failed",
        "indicators": {
            "failures": "repair",
            "cost": f"{planned} * ({' + '.join(overhauls)}) + {unplanned} * repair",
        },
    }
    dates = [date for listed in conditions.values() for date in listed]
    intervals = gaps(dates, horizon).round(8)

    def failures() -> Truth:
        by_length = {length: renewal_total([life], life.cdf, length) for length in set(intervals) if length}
        totals = [by_length[length] for length in intervals if length]
        return Truth(sum(total.value for total in totals), sum(total.stderr for total in totals))

    questions = {
        "total(cost)": lambda: failures().scaled(unplanned, plus=planned * len(dates)),
        "rate(failures) * year": lambda: failures().scaled(12 / horizon),
        "unreliability()": lambda: -math.expm1(-life.cumulative_hazard(intervals).sum()),
    }
    return Problem(sections, *list(questions.items())[index % 3])


def _closure(draw: Draw) -> Problem:
    """Each date closes a line for a fixed time."""
    horizon, period = draw.years(1, 3, "day"), Duration(f"{draw.period(1, 6)} months", "day")
    duration = draw.number(0.5, 12)
    line = {
        "states": ["open", "closed"],
        "sojourn": {"closed": f"fixed({duration})"},
        "next": {"closed": "open"},
    }
    sections = {
        "time": time_section("day", draw.choice("1 day", "1 week"), horizon),
        "components": {"line": line},
        "actions": {"possess": {"when": f"every({period})", "effect": {"line": "closed"}}},
        "indicators": {"days_closed": "step * (line == closed)"},
    }
    return Problem(
        sections,
        "total(days_closed)",
        lambda: sum(min(duration, horizon - date) for date in every(period, horizon)),
    )


def _season(draw: Draw) -> Problem:
    """The failure rate is higher in the first weeks of each year."""
    years, winter = draw.integer(2, 8), Duration(f"{draw.number(5, 20):g} weeks", "month")
    usual, high = draw.number(1e-4, 1e-3), draw.number(3e-3, 3e-2)
    rates = {"ok": {"broken": f"{high} if t % year < {winter} else {usual}"}}
    sections = {
        "time": time_section("month", draw.choice("1 week", 1, 3), 12 * years),
        "components": {"rail": {"states": ["ok", "broken"], "rates": rates}},
        "failure": "rail == broken",
    }
    return Problem(
        sections, "unreliability()", lambda: -math.expm1(-years * (high * winter + usual * (12 - winter)))
    )
