"""What is timed. Each run is a function of one parameter value, so that no result can be reused."""

import itertools
from pathlib import Path

from benchmarks.exact import networks, storm, systems

SINGLE = Path(__file__).parents[2] / "tests" / "data" / "single.yaml"
QUIET_VISITS = range(10, 200, 10)
_SYSTEMS = {"single": (SINGLE, "life", 80), "production": ("production", "pod", 0.8)}


def usual_value(case):
    return _SYSTEMS[case.removesuffix(" smoothing")][2] if case.split()[0] in _SYSTEMS else 1.0


def prepare(case, engine):
    """Everything that is done once, such as loading the model; returns the timed function."""
    if case == "single smoothing":
        if engine.startswith("pyAgrum"):
            return lambda life: networks.pyagrum_smoothing(systems.single(life), QUIET_VISITS)
        return _smoothing()
    if engine.startswith("virmalab"):
        return _ours(case, everything=engine == "virmalab evaluate")
    if engine == "Storm":
        return getattr(storm, case)
    peer = {
        "pyAgrum two-slice": networks.pyagrum_two_slice,
        "pyAgrum unrolled": networks.pyagrum_unrolled,
        "pgmpy unrolled": networks.pgmpy_unrolled,
    }[engine]
    return lambda value: peer(getattr(systems, case)(value))


def fleet(components, slices):
    """Separately inspected components, each with a life of its own; the system fails when 5% of them have."""
    import virmalab as vl

    numbers = range(components)
    return vl.Model(
        time={"horizon": slices},
        parameters={"life": 80},
        components={
            f"unit{number}": {
                "states": ["new", "worn", "failed"],
                "sojourn": {
                    "new": f"weibull(shape=2, scale=life * {1 + number / components / 2})",
                    "worn": "weibull(shape=2, scale=30)",
                },
            }
            for number in numbers
        },
        inspections={
            f"visit{number}": {
                "of": f"unit{number}",
                "when": f"every(10, first={1 + number % 10})",
                "readings": {"worn": {"worn": 0.8, "new": "rest"}},
            }
            for number in numbers
        },
        actions={
            f"mend{number}": {"when": f"visit{number} in (worn, failed)", "effect": {f"unit{number}": "new"}}
            for number in numbers
        },
        variables={"down": f"count({', '.join(f'unit{number} == failed' for number in numbers)}) >= 5"},
        failure="down",
        indicators={"cost": " + ".join(["100 * down", *(f"done(visit{n}) + 20 * mend{n}" for n in numbers)])},
    )


def _ours(case, everything):
    import virmalab as vl
    from virmalab.inference import query

    def total(model, indicator="cost"):
        if everything:
            return vl.evaluate(model, method="exact").summary.loc[indicator, "total"]
        return query.prepare(model, [f"total({indicator})"]).run()[0].value

    if case in _SYSTEMS:
        source, name, _ = _SYSTEMS[case]
        model = vl.load(source)
        return lambda value: total(model.with_parameters(**{name: value}))
    if case == "metro":
        model = vl.load("metro")
        return lambda load: total(model.with_parameters(load=load), "breaks")
    if case == "rail, 120 policies":
        model, grid = vl.load("rail"), list(itertools.product(range(1, 13), range(12, 121, 12)))
        return lambda scale: min(
            total(model.with_parameters(T_us=visits, T_renew=renewal, bar_life=33.6 * scale))
            for visits, renewal in grid
        )
    model = fleet(*(int(word) for word in case.split() if word.isdigit()))
    return lambda scale: total(model.with_parameters(life=80 * scale))


def _smoothing():
    import virmalab as vl

    model, given = vl.load(SINGLE), [f"visit@{time}=quiet" for time in QUIET_VISITS]
    return lambda life: (
        vl.evaluate(model.with_parameters(life=life), given=given).marginal("item")["failed"].sum()
    )
