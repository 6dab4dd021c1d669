"""Units of time. A year is 365 days and a month is a twelfth of that."""

from fractions import Fraction

_HOURS = {"hour": 1, "day": 24, "week": 168, "month": 730, "year": 8760}
UNIT_NAMES = frozenset(_HOURS) | {f"{unit}s" for unit in _HOURS}
SPELLINGS = {
    "hour": ("hour", "hours", "h", "hr", "hrs", "heure", "heures"),
    "day": ("day", "days", "d", "j", "jour", "jours"),
    "week": ("week", "weeks", "semaine", "semaines"),
    "month": ("month", "months", "mois"),
    "year": ("year", "years", "y", "yr", "yrs", "an", "ans", "annee", "annees", "année", "années"),
}
"""What people write for each unit. A table may use them all, and a model only `UNIT_NAMES`."""


def meant_by(word: str) -> str | None:
    """`day` for `Jours`."""
    return next((unit for unit, words in SPELLINGS.items() if word.lower() in words), None)


def singular(unit: str) -> str:
    """`month` for `months` or `Month`; any other label as it is."""
    return unit.lower().removesuffix("s") if unit.lower() in UNIT_NAMES else unit


def length_of(name: str, unit: str | None) -> Fraction | None:
    """How many of the model's `unit` make one `name`, or None when they do not convert."""
    name, unit = singular(name), singular(unit or "")
    if name in _HOURS and unit in _HOURS:
        return Fraction(_HOURS[name], _HOURS[unit])
    return Fraction(1) if name == unit else None


def format_time(time: float, unit: str | None) -> str:
    """A time with its unit, in years or days when it is a whole number of them: `2 years`."""
    if unit is None:
        return _written_out(time)
    unit = singular(unit)
    if unit not in _HOURS:
        return f"{_written_out(time)} {unit}"
    for larger in ("year", "day"):
        count = time * _HOURS[unit] / _HOURS[larger]
        if _HOURS[larger] > _HOURS[unit] and 1 <= count < 1e15 and abs(count - round(count)) < 1e-9:
            time, unit = round(count), larger
            break
    return f"{_written_out(time)} {unit}{'' if time == 1 else 's'}"


def format_step(time: float, unit: str | None) -> str:
    """As `format_time`, but a fraction of the unit is given in the largest smaller one that divides it: `1 week`."""
    hours = time * _HOURS.get(singular(unit or ""), 0)
    for smaller in ("month", "week", "day", "hour") if 0 < time < 1 and hours else ():
        if (count := hours / _HOURS[smaller]) > 0.5 and abs(count - round(count)) < 1e-9:
            return format_time(round(count), smaller)
    return format_time(time, unit)


def _written_out(time: float) -> str:
    return f"{time:,.0f}" if 999_999.5 <= time < 1e15 else f"{time:.6g}"
