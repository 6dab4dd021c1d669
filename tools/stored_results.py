"""Store the results of every study, and compare them later: a safety net for a refactoring.

From the root of the repository, with whichever virmalab is importable:

    python tools/stored_results.py store FOLDER [PATTERN...] [--limit 15]
    python tools/stored_results.py compare FOLDER [PATTERN...] [--rtol 1e-9] [--atol 0] [--exact] [--quick]

Cases are named `study/model[/variant]`, and selected by patterns such as 'evaluate/*' or '*/rail/*'.
`store` skips what is already stored. `compare` exits with status 1 on a difference.
"""

import argparse
import contextlib
import fnmatch
import hashlib
import io
import json
import math
import os
import re
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

# One thread, so that the last bits and the times do not depend on the number of cores.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import pandas as pd

import virmalab as vl
from virmalab.cli import main as command_line


class Subject(NamedTuple):
    """What the studies need to know of a model."""

    indicator: str
    action: str
    inspection: str | None
    seen: str  # NODE=STATE, as evidence
    parameter: str  # a continuous one
    lever: str  # what a search varies
    values: list  # and over what
    slices: int  # the horizon of the studies that evaluate many times


# fmt: off
SUBJECTS = {
    "air_conditioning":
        Subject("cost", "new_heater", None, "heater=ok", "breakdown", "overhaul_date", [1, 2, 3], 12),
    "crack_environment":
        Subject("cost", "replace", "ultrasound", "part=working", "C", "T_normal", [2, 3, 5], 40),
    "crack_growth": Subject("cost", "prevent", "ultrasound", "part=working", "C", "M", [1.5, 2.5, 3.5], 20),
    "doors": Subject("cost", "overhaul", None, "V=wide", "v_life", "T_light", [8, 13, 26], 60),
    "gamma_residual_life": Subject("cost", "replace", "gauge", "unit=ok", "alpha", "m", [7, 8.5, 10], 30),
    "gamma_wear": Subject("cost", "replace", None, "unit=ok", "alpha", "T", [1, 2.5, 4], 60),
    "heated_tank": Subject("overflow", "fill", None, "tank=running", "rate_valve", "low", [5, 6, 6.5], 150),
    "hidden_failures": Subject("cost", "new_a", None, "a=ok", "silent_a", "T", [0.5, 1, 2], 16),
    "load_sharing":
        Subject("cost", "strip_a", None, "a=working", "shock_rate", "shielded", [0, 0.4, 0.8], 30),
    "metro": Subject("breaks", "mend", "walkers", "rail=sound", "pod_walk", "T_walk", [96, 168, 336], 720),
    "production": Subject("cost", "repair_C1", "D1", "C1=ok", "pod", "T1", [4, 7, 10], 32),
    "production_markov": Subject("profit", "overhaul", None, "C3=ok", "lambda2", "period", [3, 5, 8], 20),
    "production_static": Subject("production", "down", None, "C2=failed", "theta1", "theta2", [0.05, 0.1], 1),
    "rail": Subject("cost", "replace", "us_bar", "bar=minor", "bar_life", "T_us", [1, 2, 4], 36),
    "rail_calendar": Subject("cost", "replace", "us_bar", "bar=minor", "pod", "T_renew", [12, 18, 24], 36),
    "track_circuit":
        Subject("cost", "new_emitter", None, "emitter=ok", "outage", "T_emitter", [0.5, 1, 2], 12),
    "two_modes":
        Subject("downtime", "item == failed", "visit", "item=worn", "life_fast", "life_slow", [25, 40], 60),
    "two_modes_predictive":
        Subject("cost", "replace", "visit", "item=worn", "life_fast", "max_risk", [0.02, 0.05, 0.2], 30),
    "single": Subject("cost", "repair", "visit", "item=worn", "life", "period", [5, 10, 20], 100),
    "corners": Subject("cost", "renew", "round", "weather=wet", "limit", "limit", [2, 4, 6], 20),
    "model_1": Subject("cost", "renew", "round", "site=wet", "life", "period", [2, 3, 4], 8),
}
# fmt: on
FILES = {
    "single": "tests/data/single.yaml",
    "corners": "tests/data/corners.yaml",
    "model_1": "tests/release/model_1.yaml",
}
COMMANDS = """examples new check evaluate compare optimize report sensitivity sweep formula extrapolate spares
worth fit-law fit prognose monitor convert schema"""
# The exact method refuses these at full size, and the default number of runs would take too long.
ALWAYS_SAMPLED = {
    "air_conditioning",
    "crack_environment",
    "crack_growth",
    "gamma_residual_life",
    "heated_tank",
    "two_modes_predictive",
}
PRICES = {"two_modes_predictive": "C_visit"}
# Cases that take too long, as patterns.
LEFT_OUT = (
    "evaluate/air_conditioning/smoothed",
    "evaluate/track_circuit/filtered",
    "evaluate/track_circuit/smoothed",
    "extrapolate/gamma_residual_life",
    "prognose/hidden_failures",
    "prognose/load_sharing",
    "prognose/metro",
)

ALONE = {"seed": 1, "workers": 1}
SAMPLED = {"method": "sample", "runs": 128, **ALONE}
LONGEST = 1000  # A longer list is stored as a selection, sums by block and a digest.
DIGEST = "digest of all values"  # Compared only by --exact.
TIMINGS = {"elapsed", "seconds", "elapsed_seconds"}


# The cases


def load(name):
    return vl.load(FILES.get(name, name))


def shortened(name):
    model = load(name)
    horizon = SUBJECTS[name].slices * model.step
    return model.with_parameters(horizon=horizon) if horizon < model.horizon else model


def evidence(model, subject):
    return subject.seen.replace("=", f"@{min(subject.slices // 2 + 1, 20) * model.step!r}=")


def records(model, units, nodes=None):
    """Simulated by the library, so a change in sampling also shows in the studies that read them."""
    return vl.evaluate(model, **SAMPLED).records(units, nodes=nodes)


def around(model, parameter):
    value = model.parameters[parameter]
    return [0.8 * value, 1.1 * value]


def discounted(model):
    document = model.to_dict()
    document["time"] = document.get("time", {}) | {"discount": 1 / model.horizon}
    return vl.Model(**document)


def with_prior(model, parameter):
    low, high = around(model, parameter)
    return vl.Model(**model.to_dict() | {"priors": {parameter: f"between({low!r}, {high!r})"}})


def converted(model, suffix, slices):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        target = Path(f"network.{suffix}")
        vl.convert(model, target, slices=slices)
        back = vl.convert(target, "back.yaml")
        return {"file": target.read_text(encoding="utf-8").splitlines(), "back": back.to_yaml().splitlines()}


def command(*arguments):
    """What a command prints and writes, in an empty folder."""
    out, err, status = io.StringIO(), io.StringIO(), 0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            try:
                command_line(list(arguments))
            except SystemExit as stop:
                status = stop.code or 0
        files = {path.name: path.read_text(encoding="utf-8") for path in sorted(Path().iterdir())}
    figures = re.compile(r"<svg.*?</svg>|data:image/[^\"']*", re.DOTALL)
    # Progress depends on the clock, so only warnings and errors are kept of the standard error.
    said = re.findall(r"^(?:warning|error|usage).*(?:\n[ \t].*)*", err.getvalue(), re.I | re.M)
    return {
        "status": status,
        "stdout": out.getvalue().splitlines(),
        "stderr": said,
        "files": {name: figures.sub("(figure)", text).splitlines() for name, text in files.items()},
    }


def model_cases(name, s):
    """Each case loads its own model, so that it owes nothing to the cases before it."""
    total, vary = f"total({s.indicator})", {s.lever: s.values}
    one = {"measures": total}
    goal = {"vary": vary, "minimize": total}
    small = {"population": 4, "generations": 2, "check_horizon": False}
    spread = f"peak({s.indicator})", f"final({s.indicator})", f"mean({s.indicator})", f"rate({s.indicator})"

    def given(m, **options):
        return vl.evaluate(m, given=evidence(m, s), **options)

    def measure(m, *measures, **options):
        return vl.evaluate(m, measures=measures, **ALONE | options)

    def fit(m, **options):
        return vl.fit(m, records(m, 12), s.parameter, seed=1, **options)

    def monitor(m):
        if m.unit is None:
            document = m.to_dict()
            m = vl.Model(**document | {"time": document.get("time", {}) | {"unit": "month"}})
        window = s.slices * m.step / 3
        return vl.monitor(
            m, records(m, 8), free=s.parameter, reference=0, window=window, replan=False, **ALONE
        )

    def narrowed(m):
        return vl.Model(**m.to_dict() | {"search": goal})

    def searchable(m):
        return m if "search" in m.to_dict() and name not in ALWAYS_SAMPLED else narrowed(m)

    def ranges(m):
        return {s.lever: s.values, s.parameter: "{!r}:{!r}".format(*around(m, s.parameter))}

    whole = {
        "check": vl.check,
        "evaluate/default": lambda m: vl.evaluate(m, runs=256 if name in ALWAYS_SAMPLED else None, **ALONE),
        "evaluate/sample": lambda m: vl.evaluate(m, **SAMPLED),
        "measures/long_run": lambda m: measure(m, f"long_run(rate({s.indicator}))", method="exact"),
        "measures/mttf": lambda m: measure(m, "mttf()", method="exact"),
        "convert/yaml": partial(converted, suffix="yaml", slices=None),
    }
    auto = SAMPLED if name in ALWAYS_SAMPLED else ALONE
    method = {key: value for key, value in auto.items() if key in ("method", "runs")}
    short = {
        "evaluate/exact": lambda m: vl.evaluate(m, method="exact"),
        "evaluate/smoothed": lambda m: given(m, **ALONE),
        "evaluate/filtered": lambda m: given(m, filtered=True, **ALONE),
        "evaluate/mcmc": lambda m: given(m, **SAMPLED | {"method": "mcmc"}),
        "evaluate/distribution": lambda m: vl.evaluate(m, distributions=s.indicator, **SAMPLED),
        "evaluate/records": lambda m: records(m, 5),
        "measures/horizon": lambda m: measure(m, *spread, **method),
        "measures/reliability": lambda m: measure(m, "reliability()", "unreliability()", **method),
        "measures/discounted": lambda m: measure(discounted(m), f"discounted({s.indicator})", **method),
        "compare/default": lambda m: vl.compare(m, **auto),
        "compare/sample": lambda m: vl.compare(m, {"a": {}, "b": {s.lever: s.values[0]}}, **SAMPLED),
        "optimize/grid": lambda m: vl.optimize(narrowed(m), algorithm="grid", **auto),
        "optimize/annealing": lambda m: vl.optimize(narrowed(m), algorithm="annealing", **small, **auto),
        "optimize/nsga2": lambda m: vl.optimize(searchable(m), algorithm="nsga2", **small, **auto),
        "optimize/evmoga": lambda m: vl.optimize(searchable(m), algorithm="evmoga", **small, **auto),
        "optimize/sample": lambda m: vl.optimize(narrowed(m), **small, **SAMPLED),
        "sweep/default": lambda m: vl.sweep(m, vary, subject_to=f"{total} <= 100", **auto),
        "sweep/sample": lambda m: vl.sweep(m, vary, **SAMPLED),
        "sensitivity/default": lambda m: vl.sensitivity(m, **one, **auto),
        "sensitivity/sample": lambda m: vl.sensitivity(m, parameters=s.parameter, **one, **SAMPLED),
        "sensitivity/sobol": lambda m: vl.sensitivity(
            m, parameters=s.parameter, vary=ranges(m), sobol=8, **one, **auto
        ),
        "formula/closed": lambda m: vl.formula(
            m.with_parameters(horizon=min(s.slices, 4) * m.step), total, s.parameter, max_terms=500
        ),
        "formula/taylor": lambda m: vl.formula(m, total, s.parameter, order=2),
        "extrapolate": lambda m: vl.extrapolate(
            m.with_parameters(horizon=min(s.slices, 12) * m.step), **one, **auto
        ),
        "spares/default": lambda m: vl.spares(m, s.action, fleet=10, **auto),
        "spares/sample": lambda m: vl.spares(m, s.action, fleet=10, period=m.horizon / 2, **SAMPLED),
        "prognose": lambda m: vl.prognose(m, records(m, 3), within=5 * m.step),
        "fit/gradient": lambda m: fit(m, method="gradient", searches=1),
        "fit/em": lambda m: fit(m, method="em", searches=1, intervals=False),
        "fit/mcmc": lambda m: fit(with_prior(m, s.parameter), method="mcmc", draws=200),
        "monitor": monitor,
        "report": lambda m: vl.report(searchable(m), skip="optimize", **auto),
    }
    if s.inspection:
        short["worth"] = lambda m: vl.worth(narrowed(m), s.inspection, price=PRICES.get(name), **auto)
    elif name not in ALWAYS_SAMPLED:
        short["fit/states"] = lambda m: vl.fit(
            m, records(m, 12, s.seen.partition("=")[0]), s.parameter, searches=1
        )
    if name == "metro":
        short["evaluate/sample"] = whole.pop("evaluate/sample")
    for suffix in ("bif", "xml", "net", "xdsl"):
        short[f"convert/{suffix}"] = partial(converted, suffix=suffix, slices=min(s.slices, 2))

    for studies, loader in ((whole, load), (short, shortened)):
        for label, study in studies.items():
            head, slash, variant = label.partition("/")
            yield f"{head}/{name}{slash}{variant}", lambda study=study, loader=loader: study(loader(name))


def sample_cases():
    """Studies of the bundled tables, and searches that are large enough to evolve."""
    for sample, variant, options in (
        *((name, "default", {}) for name in ("lifetimes", "modes", "visits", "wear", "repairs")),
        ("lifetimes", "fixed_shape", {"laws": "weibull", "settings": {"shape": 2}}),
        ("modes", "mixture", {"laws": ["weibull", "mixture"]}),
        ("visits", "by_track", {"laws": ["weibull", "lognormal"], "by": "track"}),
        ("visits", "table", {"laws": "table", "step": 6}),
        ("wear", "threshold", {"threshold": 8}),
        *(("wear", kind, {"process": kind, "threshold": 10}) for kind in ("wear", "gamma", "wiener")),
        *(("repairs", kind, {"process": kind}) for kind in ("repair", "minimal")),
        *((name, "default", {}) for name in ("doors", "drift", "two_modes")),
    ):
        yield f"fit_law/simulated_{sample}/{variant}", partial(vl.fit_law, f"simulated_{sample}", **options)
    modes, doors = ("two_modes", "simulated_two_modes"), ("doors", "simulated_doors")
    for method in ("gradient", "em"):
        options = {"method": method, "searches": 1}
        yield f"fit/two_modes/bundled_{method}", partial(vl.fit, *modes, "share_fast,life_fast", **options)
        yield f"fit/doors/bundled_{method}", partial(vl.fit, *doors, "p_sensor,p_roller", **options)
    yield "fit/two_modes/share_em", partial(vl.fit, *modes, "share_fast", method="em", searches=2)
    yield (
        "fit/doors/table_em",
        lambda: vl.fit(
            shortened("doors"),
            records(shortened("doors"), 20, ["V", "sill"]),
            "sill",
            method="em",
            searches=1,
        ),
    )
    yield "prognose/two_modes/bundled", partial(vl.prognose, *modes, within=10, as_of=30)
    yield "prognose/doors/bundled", partial(vl.prognose, *doors, within=26)
    drift = partial(vl.monitor, "doors", "simulated_drift", free="v_life", **ALONE)
    yield "monitor/doors/bundled", partial(drift, replan=False)
    yield "monitor/doors/replan", partial(drift, vary={"T_light": [13, 26], "T_full": [52, 104]})
    for algorithm in ("nsga2", "evmoga"):
        options = {"algorithm": algorithm, "population": 10, "generations": 5, **ALONE}
        yield f"optimize/rail/longer_{algorithm}", partial(vl.optimize, "rail", **options)
    small = {"algorithm": "annealing", "population": 6, "generations": 4, "check_horizon": False, **ALONE}
    yield "optimize/rail_calendar/longer_annealing", lambda: vl.optimize(shortened("rail_calendar"), **small)
    blind = {
        "without": {"policy": "block"},
        "vary": {"T": [2, 6], "M": [19]},
        "vary_without": {"T": [12, 20]},
    }
    yield "worth/gamma_wear/without", partial(vl.worth, "gamma_wear", **blind, **ALONE)
    yield "evaluate/rail/precision", partial(vl.evaluate, "rail", method="sample", precision=0.05, **ALONE)
    yield "evaluate/rail/exact_distribution", partial(vl.evaluate, "rail", distributions="total(replace)")
    for name in ("rail", "production_markov", "single"):
        yield f"measures/{name}/beyond", partial(beyond_the_horizon, name)
        yield f"measures/{name}/long_run_sample", partial(sampled_long_run, name)


def beyond_the_horizon(name):
    x = SUBJECTS[name].indicator
    measures = [f"long_run(discounted({x}))", f"long_run(mean({x}))", "mean_residual_life(at=5)"]
    return vl.evaluate(discounted(load(name)), measures=measures)


def sampled_long_run(name):
    return vl.evaluate(load(name), measures=f"long_run(rate({SUBJECTS[name].indicator}))", **SAMPLED)


def command_cases():
    yield "help/virmalab", partial(command, "--help")
    for name in COMMANDS.split():
        yield f"help/{name}", partial(command, name, "--help")
    for line in (
        "examples",
        "schema",
        "new line.yaml --from rail",
        "check rail",
        "evaluate rail --set T_us=3 --out result.csv --locale fr",
        "evaluate two_modes --given visit@10=new --json",
        "evaluate no_such_model",
        "evaluate doors --given V@10=wide --method sample",
        "compare hidden_failures --set horizon=4 --workers 1 --out result.csv",
        "optimize rail --vary T_us=1:3:1 --vary T_renew=12,24 --workers 1 --save best.yaml",
        "report production_markov --workers 1 --out report.html",
        "sensitivity production_markov --workers 1 --out result.csv",
        "sweep production_markov --vary lambda2=0.1,0.2 --vary period=3,5 --workers 1 --out result.csv",
        "formula production_static final(output==nil) --symbols theta1,theta2 --given C2=failed --latex",
        "formula production_markov mean(unavailability) --symbols lambda2 --solve 0.2",
        "extrapolate hidden_failures --set horizon=2 --workers 1 --out result.csv",
        "spares rail replace --fleet 50 --workers 1 --out result.csv",
        "worth gamma_wear --without policy=block --vary T=2,6 --vary M=19 --vary-without T=12,20 --workers 1",
        "fit-law simulated_lifetimes --law weibull --out result.csv",
        "fit two_modes simulated_two_modes --free life_fast --searches 1 --save fitted.yaml",
        "prognose two_modes simulated_two_modes --as-of 30 --out result.csv",
        "convert production_static line.xdsl",
    ):
        words = line.split()
        yield "/".join(["cli", *words[:2]]), partial(command, *words)


def all_cases():
    cases = dict(command_cases()) | dict(sample_cases())
    for name, subject in SUBJECTS.items():
        cases.update(model_cases(name, subject))
    names = sorted(cases, key=lambda name: (not name.startswith(("evaluate", "check", "help")), name))
    return {name: cases[name] for name in names if not matches(name, LEFT_OUT)}


def matches(name, patterns):
    return any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns)


# What is kept of a result


def plain(value):
    """The same content in the types of JSON."""
    if isinstance(value, pd.Series):
        value = value.to_frame()
    if isinstance(value, pd.DataFrame):
        columns = {str(label): plain(column.tolist()) for label, column in value.items()}
        return {
            "by": plain(list(value.index.names)),
            "index": plain(value.index.tolist()),
            "columns": columns,
        }
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(member) for key, member in value.items() if key not in TIMINGS}
    if isinstance(value, list | tuple):
        members = [member if type(member) is float else plain(member) for member in value]
        return condensed(members) if len(members) > LONGEST and not isinstance(members[0], dict) else members
    return value if value is None or isinstance(value, str | int | float) else str(value)


def condensed(members):
    if all(isinstance(member, str) for member in members):
        return members
    stride = len(members) // 200 | 1
    kept = {"length": len(members), "first": members[:50], "every": members[::stride], "last": members[-1]}
    with contextlib.suppress(TypeError, ValueError):
        numbers = np.nan_to_num(np.array(members, dtype=float), posinf=0, neginf=0)
        kept["sums"] = np.add.reduceat(numbers, range(0, len(members), stride)).tolist()
    return kept | {DIGEST: hashlib.sha256(repr(members).encode()).hexdigest()}


def or_refusal(read):
    try:
        return read()
    except vl.VirmalabError as error:
        return f"{type(error).__name__}: {error}"


def content(result):
    if isinstance(result, dict | pd.DataFrame):
        return {"result": result}
    kept = {"result": result.to_dict(), "tables": {}}
    if not isinstance(result, vl.Report):
        kept["text"] = str(result).splitlines()
    for name in TABLES.get(type(result).__name__, "").split():
        kept["tables"][name] = or_refusal(partial(getattr, result, name))
    if isinstance(result, vl.Spares):
        kept["tables"]["distribution"] = result.distribution()
    if isinstance(result, vl.Prognosis):
        kept["tables"]["distribution"] = or_refusal(partial(result.distribution, result.table.index[0]))
    return kept


TABLES = {
    "Comparison": "table stderr verdicts",
    "Evaluation": "summary series stderr reliability",
    "Extrapolation": "table by_step",
    "Fit": "table trace draws",
    "Front": "table evaluated",
    "LawFits": "table",
    "Monitoring": "log tests alarms estimates plans measures",
    "Prognosis": "table",
    "Sensitivity": "table gradients elasticities importance swings sobol",
    "Spares": "table",
    "Sweep": "table",
    "Worth": "table",
}


def run(case):
    """What a case gives, and the CPU seconds that it takes."""
    began = time.process_time()
    with warnings.catch_warnings(record=True) as given, contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("always")
        try:
            outcome = plain(content(case()))
        except Exception as error:
            outcome = {"error": {"type": type(error).__name__, "message": str(error)}}
    shown = (w for w in given if issubclass(w.category, UserWarning | RuntimeWarning))
    outcome["warnings"] = list(dict.fromkeys(f"{w.category.__name__}: {w.message}" for w in shown))
    text = json.dumps(outcome).replace(json.dumps(str(Path.cwd()) + os.sep)[1:-1], "")
    return json.loads(text), time.process_time() - began


# Storing and comparing


class TooSlow(BaseException):
    """Not an `Exception`, so that no study takes it for one of its own."""


@contextlib.contextmanager
def time_limit(seconds):
    def stop(*_):
        raise TooSlow

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def store(options):
    spent = Counter()
    for name, case in all_cases().items():
        path = options.folder / f"{name}.json"
        if path.exists() or not matches(name, options.patterns):
            continue
        try:
            with time_limit(options.limit):
                outcome, seconds = run(case)
        except TooSlow:
            print(f"{name}: NOT STORED, over {options.limit:g} s", flush=True)
            continue
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".part")
        draft.write_text(json.dumps({"cpu_seconds": round(seconds, 3), "outcome": outcome}), encoding="utf-8")
        draft.replace(path)
        spent[name.partition("/")[0]] += seconds
        print(f"{name}: {seconds:.2f} s {outcome.get('error', {}).get('type', '')}", flush=True)
    print("CPU seconds:", ", ".join(f"{study} {seconds:.0f}" for study, seconds in spent.items()) or 0)
    return 0


def differences(old, new, options, path=""):
    """Each difference as its path, both values, and the relative gap if they are finite numbers."""
    if isinstance(old, dict) and isinstance(new, dict):
        if options.exact and old.keys() == new.keys() and list(old) != list(new):
            yield f"{path} (order)", list(old), list(new), None
        for key in old | new:
            if key not in old or key not in new:
                yield f"{path}/{key}", old.get(key, "(absent)"), new.get(key, "(absent)"), None
            elif options.exact or key != DIGEST:
                yield from differences(old[key], new[key], options, f"{path}/{key}")
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            yield f"{path} (length)", len(old), len(new), None
        for position, pair in enumerate(zip(old, new, strict=False)):
            yield from differences(*pair, options, f"{path}[{position}]")
    elif repr(old) != repr(new):
        if not all(type(value) in (int, float) and math.isfinite(value) for value in (old, new)):
            yield path, old, new, None
        elif options.exact or not math.isclose(old, new, rel_tol=options.rtol, abs_tol=options.atol):
            yield path, old, new, abs(old - new) / (max(abs(old), abs(new)) or 1)


def described(found):
    def pair(old, new):
        start = 0
        if isinstance(old, str) and isinstance(new, str):
            apart = (at for at, (a, b) in enumerate(zip(old, new, strict=False)) if a != b)
            start = max(0, next(apart, min(len(old), len(new))) - 30)
        return " -> ".join(repr(value[start:] if start else value)[:90] for value in (old, new))

    gaps = [gap for *_, gap in found if gap is not None]
    worst = f", worst relative {max(gaps):.2g}" if gaps else ""
    first = "; ".join(f"{path}: {pair(old, new)}" for path, old, new, _ in found[:3])
    return f"{len(found)} differences{worst}: {first}"


def compare(options):
    cases, counts, spent = all_cases(), Counter(), 0.0
    stored = {p.relative_to(options.folder).as_posix()[:-5]: p for p in options.folder.rglob("*.json")}
    for name in cases | stored:
        if not matches(name, options.patterns):
            continue
        if name not in stored:
            counts["not stored"] += 1
            continue
        old = json.loads(stored[name].read_text(encoding="utf-8"))
        if options.quick and old["cpu_seconds"] >= 1:
            counts["slow"] += 1
            continue
        outcome, seconds = run(cases[name]) if name in cases else ({"error": "there is no such case"}, 0)
        spent += seconds
        same = json.dumps(old["outcome"]) == json.dumps(outcome)
        found = [] if same else list(differences(old["outcome"], outcome, options))
        counts["differ" if found else "same"] += 1
        if found:
            print(f"{name}: {described(sorted(found, key=lambda one: one[0] != '/error'))}", flush=True)
    print(
        f"{counts['same']} same, {counts['differ']} differ, {counts['slow']} skipped as slow, "
        f"{counts['not stored']} not stored; {spent:.0f} CPU s on {Path(vl.__file__).parent}"
    )
    return 1 if counts["differ"] else 0 if counts["same"] else 2


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["store", "compare"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("patterns", nargs="*")
    parser.add_argument("--limit", type=float, default=15, help="store: CPU seconds a case; 0 for no limit")
    parser.add_argument("--rtol", type=float, default=1e-9)
    parser.add_argument("--atol", type=float, default=0)
    parser.add_argument("--exact", action="store_true", help="to the bit")
    parser.add_argument("--quick", action="store_true", help="only the cases that took under 1 s")
    options = parser.parse_intermixed_args()
    options.patterns = options.patterns or ["*"]
    if missing := [path for path in FILES.values() if not Path(path).exists()]:
        parser.error(f"{missing[0]} is not here: run this from the root of the repository")
    os.environ["COLUMNS"] = "80"
    return store(options) if options.action == "store" else compare(options)


if __name__ == "__main__":
    sys.exit(main())
