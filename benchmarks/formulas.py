"""How long formulas take to build, against Storm's parametric engine, and how long they take to call."""

import tempfile
import time
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import TypeVar

import numpy as np

import virmalab as vl
from virmalab.inference.query import prepare

Outcome = TypeVar("Outcome")
SLICES, POINTS = 200, 10_000
STAYS = (
    (0, 0.05, 0.05, 0.1, 0.1, 0.2, 0.2, 0.15, 0.1, 0.05),
    (0.1, 0.1, 0.2, 0.3, 0.2, 0.1),
    (0.2, 0.3, 0.3, 0.2),
)
"""The chance of each length of stay in the first three states."""
VALUES = {"minor_pod": 0.6, "major_pod": 0.9}


def timed(work: Callable[[], Outcome]) -> tuple[Outcome, float]:
    began = time.process_time()
    return work(), time.process_time() - began


def duration_model(period: int, slices: int = SLICES) -> vl.Model:
    """Four states. A defect that an inspection finds, or a failure, is put right at once."""
    states = ["sound", "minor", "major", "failed"]
    laws = {state: f"table({list(stays)})" for state, stays in zip(states, STAYS, strict=False)}
    return vl.Model(
        time={"horizon": slices},
        parameters=VALUES,
        components={"item": {"states": states, "sojourn": laws}},
        variables={"found": {"probability": "minor_pod * (item == minor) + major_pod * (item == major)"}},
        actions={
            "renew": {"when": f"item == failed or (found and every({period}))", "effect": {"item": "sound"}}
        },
    )


def prism_program(period: int) -> str:
    """The same chain, one step being the effects of a slice and then the ageing of the next."""
    commands = []
    tick = f"(k'=mod(k+1,{period}))"
    for state, stays in enumerate(STAYS):
        chances = [Fraction(str(chance)) for chance in stays]
        for age in range(len(stays)):
            leaves = chances[age] / sum(chances[age:])
            moves = [(leaves, f"(s'={state + 1})&(a'=0)"), (1 - leaves, f"(a'={age + 1})")]
            moves = [(f"({chance})", update) for chance, update in moves if chance]
            pod = (None, *VALUES)[state]
            plain = " + ".join(f"{chance}:{update}&{tick}" for chance, update in moves)
            commands.append(f"[] s={state} & a={age}{' & k>0' if pod else ''} -> {plain};")
            if pod:
                missed = " + ".join(f"(1-{pod})*{chance}:{update}&{tick}" for chance, update in moves)
                commands.append(f"[] s={state} & a={age} & k=0 -> {pod}:(s'=0)&(a'=1)&{tick} + {missed};")
    commands.append(f"[] s=3 -> 1:(s'=0)&(a'=1)&{tick};")
    constants = "".join(f"const double {name};\n" for name in VALUES)
    variables = f"s:[0..3] init 0; a:[0..{len(STAYS[0])}] init 0; k:[0..{period}] init 0;"
    body = "\n".join(commands)
    return f'dtmc\n{constants}module item\n{variables}\n{body}\nendmodule\nrewards "failures" s=3:1; endrewards\n'


def by_storm(period: int) -> float:
    """The value of Storm's formula at `VALUES`."""
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "item.pm").write_text(prism_program(period))
        program = stormpy.parse_prism_program(str(path))
    properties = stormpy.parse_properties(f"R=? [C<={SLICES + 1}]", program)
    chain = stormpy.build_model[stormpy.RationalFunction](program, properties)
    function = stormpy.model_checking(chain, properties[0]).get_value(chain.initial_states[0])
    point = {
        symbol: stormpy.RationalFunctionCoefficient(str(Fraction(str(VALUES[symbol.name]))))
        for symbol in function.gather_variables()
    }
    return float(function.evaluate(point))


def building() -> None:
    print("inspected every  terms  virmalab s  Storm s  difference")
    vl.formula(duration_model(5, 10), "total(item == failed)", VALUES)()
    for period in (20, 10, 5):
        formula, ours = timed(
            lambda period=period: vl.formula(duration_model(period), "total(item == failed)", VALUES)
        )
        ours += timed(lambda formula=formula: formula.expression)[1]
        reference, theirs = timed(lambda period=period: by_storm(period))
        terms = len(formula.expression.args)
        print(
            f"{period:15}  {terms:5}  {ours:10.2f}  {theirs:7.2f}  {abs(formula() / reference - 1):10.0e}",
            flush=True,
        )


def calling() -> None:
    print(f"\n{'measure':22} {'symbols':20} build s  first call ms  call ms  evaluation ms  times faster")
    rng = np.random.default_rng(0)
    for model, text, ranges in (
        (vl.load("production_markov"), "total(profit)", {"lambda2": (0, 1), "lambda3": (0, 0.95)}),
        (vl.load("rail"), "total(cost)", {"pod": (0, 1)}),
        (vl.load("doors"), "total(cost)", {"v_life": (50, 200)}),
        (duration_model(10), "total(item == failed)", dict.fromkeys(VALUES, (0, 1))),
    ):
        points = {name: rng.uniform(*ends, POINTS) for name, ends in ranges.items()}
        formula, build = timed(lambda model=model, text=text, ranges=ranges: vl.formula(model, text, ranges))
        first, again = (timed(lambda formula=formula, points=points: formula(**points))[1] for _ in range(2))
        query, times = prepare(model, [text]), []
        for index in range(50):
            began = time.process_time()
            query.run({name: float(column[index]) for name, column in points.items()})
            times.append(time.process_time() - began)
        each = float(np.median(times))
        print(
            f"{text:22} {','.join(ranges):20} {build:7.2f}  {1e3 * first:13.1f}  {1e3 * again:7.1f}"
            f"  {1e3 * each:13.2f}  {POINTS * each / again:12,.0f}"
        )


if __name__ == "__main__":
    building()
    calling()
