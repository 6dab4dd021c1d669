"""What all the derivatives of one measure cost, in evaluations of that measure.

Every parameter is given a new value before each call, so that neither side reuses its numbers.
"""

import time
from collections.abc import Callable
from statistics import median

import virmalab as vl
from virmalab.inference.engines import ExactEngine
from virmalab.inference.gradients import measure_gradients
from virmalab.model import compiled
from virmalab.network.case import Case
from virmalab.network.measures import reductions
from virmalab.studies.common.arguments import single_numbers

REPEATS = 15


def fleet(count: int) -> vl.Model:
    """Independent ageing components, with three parameters each."""
    parameters = {
        f"{name}{index}": value * (1 + index / count)
        for index in range(count)
        for name, value in (("shape", 1.5), ("scale", 80), ("cost", 10))
    }
    components = {
        f"c{index}": {
            "states": ["ok", "failed"],
            "sojourn": {"ok": f"weibull(shape=shape{index}, scale=scale{index})"},
        }
        for index in range(count)
    }
    return vl.Model(
        name=f"{count} components",
        time={"horizon": 200},
        parameters=parameters,
        components=components,
        actions={f"fix_{name}": {"when": f"{name} == failed", "effect": {name: "ok"}} for name in components},
        indicators={"cost": " + ".join(f"cost{index} * fix_c{index}" for index in range(count))},
    )


def compare(model: vl.Model, text: str) -> None:
    base, measures = compiled(model).case, [compiled(model).measure(text)]
    names = list(measure_gradients(base, measures, single_numbers(compiled(model)))[0].derivatives)
    free = [name for name in names if not base.definitions[name].params]

    def seconds(work: Callable[[Case], object], repeat: int) -> float:
        case = base.with_values({name: base.values[name] * (1 - 1e-6 * repeat) for name in free})
        began = time.process_time()
        work(case)
        return time.process_time() - began

    pairs = [
        (
            seconds(lambda case: ExactEngine().reduce(case, reductions(measures)), 2 * repeat + 1),
            seconds(lambda case: measure_gradients(case, measures, names), 2 * repeat + 2),
        )
        for repeat in range(REPEATS)
    ]
    value, gradient = (median(side) for side in zip(*pairs, strict=True))
    print(
        f"{model.name[:32]:32}  {text:22} {len(names):10}"
        f" {1e3 * value:9.2f} {1e3 * gradient:12.2f} {gradient / value:6.1f}"
    )


def main() -> None:
    print(f"{'model':32}  {'measure':22} parameters  value ms  gradient ms  ratio")
    for name, text in (
        ("production_markov", "total(profit)"),
        ("doors", "total(cost)"),
        ("doors", "peak(safety_risk)"),
        ("doors", "unreliability()"),
        ("rail", "total(cost)"),
        ("production", "total(cost)"),
    ):
        compare(vl.load(name), text)
    for count in (1, 10, 100):
        compare(fleet(count), "total(cost)")


if __name__ == "__main__":
    main()
