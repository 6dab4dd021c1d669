"""One small result of each kind, and the names that a program finds in it: JSON keys, columns and sheets."""

import warnings

import pandas as pd

import virmalab as vl

SAMPLED = {"method": "sample", "runs": 64}


def pump():
    return vl.Model(
        time={"unit": "year", "horizon": 6},
        parameters={"life": 4, "period": 2, "price": 1},
        priors={"life": "between(2, 8)"},
        components={"pump": {"states": ["ok", "failed"], "sojourn": {"ok": "weibull(shape=2, scale=life)"}}},
        inspections={"look": {"of": "pump", "when": "every(period)"}},
        actions={"renew": {"when": "look == failed", "effect": {"pump": "ok"}}},
        failure="pump == failed",
        indicators={"cost": {"work": "price * done(look) + renew", "loss": "9 * (pump == failed)"}},
        scenarios={"now": {}, "then": {"period": 1}},
        search={"vary": {"period": [1, 2]}, "minimize": "total(cost)", "subject_to": "mean(renew) <= 0.9"},
    )


def studies():
    model, cost = pump(), {"measures": "total(cost)"}
    simulated = vl.evaluate(model)
    many, one = simulated.records(40), simulated.records(1)
    return {
        "check": lambda: vl.check(model),
        "evaluate": lambda: vl.evaluate(model, **cost),
        "evaluate sample": lambda: vl.evaluate(model, distributions="cost", **cost, **SAMPLED),
        "evaluate mcmc": lambda: vl.evaluate(model, given="look@2=ok", method="mcmc", runs=128),
        "compare": lambda: vl.compare(model),
        "compare sample": lambda: vl.compare(model, **SAMPLED),
        "optimize": lambda: vl.optimize(model),
        "optimize sample": lambda: vl.optimize(model, **SAMPLED),
        "sensitivity": lambda: vl.sensitivity(model, vary={"life": "3:5", "price": "1:2"}, sobol=64),
        "sweep": lambda: vl.sweep(model, {"life": [3, 4]}, subject_to="total(cost) <= 20"),
        "sweep sample": lambda: vl.sweep(model, {"life": [3, 4]}, **SAMPLED),
        "formula": lambda: vl.formula(model, "total(cost)", "price"),
        "extrapolate": lambda: vl.extrapolate(model),
        "spares": lambda: vl.spares(model, "renew"),
        "worth": lambda: vl.worth(model, "look"),
        "fit_law": lambda: vl.fit_law("simulated_lifetimes", laws="weibull"),
        "fit_law wear": lambda: vl.fit_law("simulated_wear", process="gamma", threshold=10),
        "fit_law repairs": lambda: vl.fit_law("simulated_repairs", process="minimal"),
        "fit": lambda: vl.fit(model, many, free="life", method="gradient"),
        "fit mcmc": lambda: vl.fit(model, many, free="life", method="mcmc", draws=200, **cost),
        "prognose": lambda: vl.prognose(model, one, within=2),
        "monitor": lambda: vl.monitor(
            model.with_parameters(life=9), many, free="life", reference=0, window=2
        ),
        "report": lambda: vl.report(model),
    }


def _json_keys(path, value):
    if isinstance(value, dict) and value:
        for key, member in value.items():
            yield from _json_keys(f"{path}/{key}", member)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        yield from (key for member in value for key in _json_keys(f"{path}[]", member))
    else:
        yield path


def _names_in(label, result):
    content = result.to_dict()
    if label == "report":
        # Its parts are the JSON of the other studies.
        content = dict.fromkeys(content)
    yield from _json_keys(f"{label} JSON ", content)
    for member in (name for name in dir(result) if not name.startswith("_")):
        if isinstance(table := getattr(result, member), pd.DataFrame):
            yield f"{label} .{member} by {list(table.index.names)}"
            yield from (f"{label} .{member}[{column!r}]" for column in table.columns)


def result_lines():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vl.VirmalabWarning)
        return {line for label, study in studies().items() for line in _names_in(label, study())}
