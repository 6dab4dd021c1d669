"""`fit` and `prognose` against likelihoods and closed forms in continuous time, on simulated records.

python -m benchmarks.records_in_real_time
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, optimize, stats

import virmalab as vl

TOLERANCE = 0.01
QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
INSTALLED, DAYS_IN_A_MONTH = np.datetime64("2020-01-01"), 365 / 12


class Case(NamedTuple):
    kind: str
    study: Callable[..., Any]
    """Takes `continuous`."""
    truth: dict[Any, float]
    """By the index of `accuracy`."""


def seal(shape: float, life: float, **sections: Any) -> vl.Model:
    return vl.Model(
        time={"unit": "month", "horizon": 36},
        parameters={"shape": shape, "life": life},
        components={
            "seal": {"states": ["ok", "failed"], "sojourn": {"ok": "weibull(shape=shape, scale=life)"}}
        },
        failure="seal == failed",
        **sections,
    )


def weibull_estimates(left: np.ndarray, right: np.ndarray) -> dict[str, float]:
    """SciPy's, for lives between these bounds."""

    def loss(logs: np.ndarray) -> float:
        law, is_exact = stats.weibull_min(np.exp(logs[0]), scale=np.exp(logs[1])), left == right
        between = law.sf(left[~is_exact]) - law.sf(right[~is_exact])
        return float(-law.logpdf(left[is_exact]).sum() - np.log(between).sum())

    start = np.log([2.0, np.median(left[left > 0])])
    best = optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
    return dict(zip(("shape", "life"), np.exp(best.x).tolist(), strict=True))


def fits(random: np.random.Generator) -> Iterator[Case]:
    shape, life, units = random.uniform(1.2, 3.5), random.uniform(5, 30), int(random.choice([12, 60, 250]))
    lives, model, end = life * random.weibull(shape, units), seal(shape, life), 1.3 * life

    def case(kind: str, rows: list[dict[str, Any]], bounds: Any, model: vl.Model = model) -> Case:
        def study(continuous: bool) -> vl.Fit:
            return vl.fit(model, pd.DataFrame(rows), "shape,life", searches=1, continuous=continuous)

        return Case(f"fit: {kind}", study, weibull_estimates(*np.array(bounds, dtype=float).T))

    def exact(times: np.ndarray, end: float) -> list[dict[str, Any]]:
        return [
            {"unit": unit, "time": min(t, end), "seal": "failed" if t <= end else "ok", "exact": t <= end}
            for unit, t in enumerate(times)
        ]

    yield case("exact times", exact(lives, end), [(t, t) if t <= end else (end, np.inf) for t in lives])
    logged, last = np.ceil(lives), np.ceil(end)
    yield case(
        "logged by month", exact(logged, last), [(t - 1, t) if t <= last else (last, np.inf) for t in logged]
    )

    period = round(life / 3.3, 2)
    for kind, jitter in (("visits on a calendar", 0.0), ("dated visits", 0.3)):
        rows, bounds = [], []
        for unit, t in enumerate(lives):
            visits = period * (np.arange(1, 6) + random.uniform(-jitter, jitter, 5))
            days = np.round(visits * DAYS_IN_A_MONTH).astype(int)
            visits = days / DAYS_IN_A_MONTH if jitter else visits
            for visit, day in zip(visits, days, strict=True):
                when = {"date": INSTALLED + day, "installed": INSTALLED} if jitter else {"time": visit}
                rows.append({"unit": unit, **when, "seal": "ok" if visit < t else "failed"})
            bounds.append((visits[visits < t].max(initial=0), visits[visits >= t].min(initial=np.inf)))
        yield case(kind, rows, bounds)

    rows, bounds = [], []
    for unit in range(max(units // 4, 4)):
        now = 0.0
        while now + (t := life * random.weibull(shape)) < 4 * life:
            now += t
            rows.append({"unit": unit, "time": now, "seal": "failed", "renew": "yes"})
            bounds.append((t, t))
        rows.append({"unit": unit, "time": 4 * life, "seal": "ok", "renew": "no"})
        bounds.append((4 * life - now, np.inf))
    renewed = seal(shape, life, actions={"renew": {"when": "seal == failed", "effect": {"seal": "ok"}}})
    yield case("renewals at failure", rows, bounds, renewed)


def time_left(survival: Callable[[float], float], within: float) -> dict[str, float]:
    figures = {
        name: optimize.brentq(lambda t, p=p: 1 - survival(t) - p, 0, 1e4) for name, p in QUANTILES.items()
    }
    mean = integrate.quad(survival, 0, 10 * figures["q95"], points=list(figures.values()))[0]
    return figures | {"mean": mean, "risk": 1 - survival(within)}


def prognoses(random: np.random.Generator) -> Iterator[Case]:
    shape, life = random.uniform(0.8, 4), float(np.exp(random.uniform(1.2, 5)))
    age, within = (
        round(random.uniform(0, 1.2) * life, 2),
        round(1 + life * random.choice([0.02, 0.1, 0.4]), 2),
    )

    def case(
        kind: str, model: vl.Model, rows: Any, survival: Callable[[float], float], **options: Any
    ) -> Case:
        def study(continuous: bool) -> vl.Prognosis:
            table = pd.DataFrame(rows).assign(unit="A")
            return vl.prognose(model, table, within=within, continuous=continuous, **options)

        truth = {("A", name): value for name, value in time_left(survival, within).items()}
        return Case(f"prognose: {kind}", study, truth)

    def from_age(age: float, seen: float) -> Callable[[float], float]:
        return lambda t: float(np.exp((seen / life) ** shape - ((age + t) / life) ** shape))

    yield case("Weibull", seal(shape, life), {"time": [age], "seal": "ok"}, from_age(age, age))
    period = float(np.ceil(life / 2))
    renewed = seal(shape, life, actions={"renew": {"when": f"every({period})", "effect": {"seal": "ok"}}})
    now = round(period * random.uniform(1, 3), 2)
    rows = {"time": [now], "seal": "ok"}
    yield case("renewed on a calendar", renewed, rows, from_age(now % period, now % period))
    rows = {"time": [0.37 * life, 0.37 * life + age], "seal": ["failed", "ok"], "renew": ["yes", "no"]}
    later = age + 0.01 * life
    yield case("after a renewal", renewed, rows, from_age(later, age), as_of=0.37 * life + later)

    rate = random.uniform(1, 3)
    wear = vl.Model(
        time={"horizon": 12},
        levels={
            "wear": {"growth": f"gamma_process(shape=1.5, rate={rate})", "grid": {"to": 12, "cell": 0.25}}
        },
        inspections={"gauge": {"of": "wear", "when": "every(4)", "noise": "normal(sigma=0.5)"}},
        failure="wear >= 10",
    )
    seen_at, levels, within = round(random.uniform(2, 5), 2), np.linspace(0, 10, 2001)[1:], min(within, 6.3)
    seen = round(1.5 * seen_at / rate * random.uniform(0.7, 1.1), 2)
    weights = stats.gamma.pdf(levels, 1.5 * seen_at, scale=1 / rate) * stats.norm.pdf(seen, levels, 0.5)

    def under_the_threshold(t: float) -> float:
        return float(
            np.average(stats.gamma.cdf(10 - levels, 1.5 * t + 1e-12, scale=1 / rate), weights=weights)
        )

    yield case("gamma wear", wear, {"time": [seen_at], "gauge": seen}, under_the_threshold)


def results(case: Case) -> Iterator[dict[str, Any]]:
    for continuous in (False, True):
        start = time.process_time()
        try:
            found = case.study(continuous=continuous)
        except vl.DataError:
            if continuous:
                raise
            continue  # Two of its rows fall in one slice.
        before_the_check = time.process_time()
        accuracy, is_said = found.accuracy, any("tolerance" in note for note in found.notes)
        seconds = time.process_time() - (start if continuous else before_the_check)
        for figure, truth in case.truth.items():
            error, uncertainty = abs(accuracy["continuous"][figure] - truth), accuracy["uncertainty"][figure]
            yield {
                "kind": case.kind,
                "continuous": continuous,
                "estimated": np.isfinite(uncertainty),
                "covered": error <= 2 * uncertainty + 1e-5 * truth,
                "silently off": continuous and error > TOLERANCE * truth and not is_said,
                "tolerance missed": is_said,
                "error": error / truth,
                "uncertainty": uncertainty / truth,
                "seconds": seconds,
            }


def main(rounds: int = 10) -> bool:
    random = np.random.default_rng(0)
    cases = (case for _ in range(rounds) for make in (fits, prognoses) for case in make(random))
    table = pd.DataFrame(row for case in cases for row in results(case))
    shares = dict.fromkeys(("estimated", "covered", "silently off", "tolerance missed"), "mean")
    summary = table.groupby(["continuous", "kind"]).agg(
        shares | {"error": "max", "uncertainty": "median", "seconds": "median"}
    )
    print("Shares of the figures; the greatest error and the median uncertainty, as shares; processor time.")
    print(summary.to_string(float_format="{:.3g}".format))
    checked = table[~table["continuous"] & table["estimated"]]
    print(
        f"{len(checked)} default checks are within twice their uncertainty in {checked['covered'].mean():.1%}."
    )
    return bool(checked["covered"].mean() >= 0.9 and table["silently off"].mean() <= 0.01)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(0 if main(*map(int, sys.argv[1:])) else 1)
