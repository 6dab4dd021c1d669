"""Models and comparisons that the tests and the benchmark of the samplers share."""

import numpy as np

import virmalab as vl

UNITS = {
    "emitter": (1, "bertholon(rate=1/30, onset=2, scale=10, shape=6)", 1000, 2, 5),
    "receiver": (1, "weibull(shape=3, scale=20)", 2000, 2, 10),
    "transformer": (2, "bertholon(rate=1/40, onset=4, scale=15, shape=2)", 500, 3, 8),
    "tuner": (4, "bertholon(rate=1/100, onset=5, scale=20, shape=3)", 700, 4, 9),
}
"""Lair and others (2009): count, life in years, price, hours of labour, and age limit."""


def track_circuit():
    """Eight units in series. Any failure is the occasion to replace the units that are over their limit."""
    units = {f"{kind}{copy}": unit for kind, (count, *unit) in UNITS.items() for copy in range(count)}
    actions, cost = {}, []
    for name, (_, price, hours, limit) in units.items():
        when = f"{name} == failed or (down and age({name}) >= {limit})"
        actions[f"renew_{name}"] = {"when": when, "effect": {name: "ok"}}
        cost.append(f"renew_{name} * ({price} + (3000 if {name} == failed else {60 * hours}))")
    return vl.Model(
        time={"unit": "year", "step": "1 month", "horizon": 20},
        components={
            name: {"states": ["ok", "failed"], "sojourn": {"ok": unit[0]}} for name, unit in units.items()
        },
        variables={"down": " or ".join(f"{name} == failed" for name in units)},
        actions=actions,
        indicators={
            "cost": " + ".join(cost),
            "failures": " + ".join(f"({name} == failed)" for name in units),
        },
    )


def load_sharing(count, horizon=20, law="exponential(rate=0.01 * load)"):
    """Each pump that fails adds to the load of all the others."""
    return vl.Model(
        time={"horizon": horizon},
        components={"pump": {"copies": count, "states": ["ok", "failed"], "hazard": {"ok": law}}},
        variables={"load": "1 + count(pump == failed) / 5"},
        indicators={"lost": "count(pump == failed)"},
    )


def scores(sampled, exact, nodes=()):
    """How many standard errors each total, each final state and the reliability is from its exact value."""
    tables = [(result.summary["total"] for result in (sampled, exact, sampled.stderr))]
    tables += [
        [result.marginal(node).to_numpy() for result in (sampled, exact, sampled.stderr)] for node in nodes
    ]
    if "failure" in sampled.model.to_dict():
        tables.append(result.reliability["reliability"] for result in (sampled, exact, sampled.stderr))
    found = [np.ravel((value - truth) / (error + 1e-9 * (1 + abs(truth)))) for value, truth, error in tables]
    return np.abs(np.concatenate(found))


def evidence_from(model, seed):
    """What one simulated unit shows of `check` in every slice, and of a component half way."""
    component = next(iter(model.to_dict()["components"]))
    records = vl.evaluate(model, method="sample", runs=2, seed=seed).records(1, nodes=[component, "check"])
    name, middle = records.columns[2], records.iloc[len(records) // 2]
    given = {f"check@{row.time}": row.check for row in records.fillna("unmeasured").itertuples()}
    return given | {f"{name}@{middle.time}": middle[name]}


def fleet_with_a_hidden_mode(count):
    """A model, three noisy visits of each unit, and the exact probability that the shared mode is harsh.

    Given the mode the units are independent, so that probability comes from the likelihood of each alone.
    """

    def fleet(copies, mode):
        scale = "(1 if mode == mild else 0.93)"
        stays = {
            "new": f"weibull(shape=2, scale=9 * {scale})",
            "worn": f"weibull(shape=3, scale=6 * {scale})",
        }
        readings = {"new": {"worn": 0.05, "new": "rest"}, "worn": {"new": 0.2, "worn": "rest"}}
        return vl.Model(
            time={"horizon": 15},
            contexts={"mode": {"states": ["mild", "harsh"], "initial": mode}},
            components={"item": {"states": ["new", "worn", "failed"], "sojourn": stays, **copies}},
            inspections={"visit": {"of": "item", "when": "every(4)", "readings": readings, **copies}},
        )

    mild, harsh = fleet({}, "mild"), fleet({}, "harsh")
    lives = [
        "new new worn",
        "new worn failed",
        "new new new",
        "worn worn failed",
        "new worn worn",
        "new new worn",
    ]
    given, log_odds = {}, 0.0
    for unit in range(count):
        seen = dict(zip((4, 8, 12), lives[unit % len(lives)].split(), strict=True))
        given |= {f"visit_{unit + 1}@{time}": state for time, state in seen.items()}
        visits = {f"visit@{time}": state for time, state in seen.items()}
        log_odds += (
            vl.evaluate(harsh, given=visits).log_likelihood - vl.evaluate(mild, given=visits).log_likelihood
        )
    return fleet({"copies": count}, {"mild": 0.5, "harsh": 0.5}), given, 1 / (1 + np.exp(-log_odds))
