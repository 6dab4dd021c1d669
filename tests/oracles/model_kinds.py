"""One small plant, and a variant of it for each kind of model."""

import virmalab as vl

LIFE = "weibull(shape=2, scale=life)"
CURED = f"mixture((0.9, {LIFE}), (0.1, never))"


def item(ok=LIFE, **keys):
    return {
        "item": {
            "states": ["ok", "worn", "failed"],
            "sojourn": {"ok": ok, "worn": "exponential(mean=3)"},
            **keys,
        }
    }


def renewal(when, **effects):
    return {"when": when, "effect": {"item": "ok", **effects}}


def plant(**sections):
    usual = {
        "time": {"unit": "month", "horizon": 6},
        "parameters": {"life": 6, "T": 3, "price": 10, "dates": [2, 5], "limit": "never"},
        "components": item(),
        "inspections": {
            "look": {"of": "item", "when": "every(T)", "readings": {"worn": {"worn": 0.8, "ok": 0.2}}}
        },
        "actions": {"renew": renewal("item == failed or look == worn")},
        "failure": "item == failed",
        "indicators": {"cost": "renew + price * (item == failed)"},
    }
    return vl.Model(**{key: value for key, value in (usual | sections).items() if value is not None})


def wearing(top=40, **actions):
    grid = {"grid": {"to": top, "cell": 0.5}} if top else {}
    return plant(
        levels={"wear": {"growth": "gamma_process(shape=6 / life, rate=2)", **grid}},
        components={"item": {"states": ["ok", "failed"], "rates": {"ok": {"failed": "0.02 + 0.05 * wear"}}}},
        inspections={"look": {"of": "wear", "when": "every(T)", "noise": "normal(sigma=0.3)"}},
        actions={
            name: renewal(when, wear=0) for name, when in ({"renew": "item == failed"} | actions).items()
        },
    )


def records(model):
    return vl.evaluate(model, method="sample", runs=16).records(8)


KINDS = {
    "static": lambda: plant(time=None, components=item(initial={"ok": "rest", "failed": "1 / life"})),
    "kilometres": lambda: plant(time={"unit": "km", "step": 0.5, "horizon": 4, "effects": "next_step"}),
    "paced": lambda: plant(components=item(pace={"ok": 3})),
    "frozen": lambda: plant(
        components=item(ages_when="not every(4)"),
        actions={"renew": renewal("look == worn"), "patch": renewal("item == failed", item="resume")},
    ),
    "dated": lambda: plant(actions={"renew": renewal("at(dates) or age(item) >= limit or item == failed")}),
    "set context": lambda: plant(
        contexts={"site": {"states": ["mild", "harsh"]}},
        components=item("weibull(shape=2, scale=life if site == mild else life / 2)"),
    ).with_parameters(site="harsh"),
    "cured": lambda: plant(components=item(CURED)),
    "no failure": lambda: plant(failure=None),
    "level": wearing,
    "no grid": lambda: wearing(top=None),
    "noisy decision": lambda: wearing(renew="item == failed or done(look) and look >= 2"),
}
