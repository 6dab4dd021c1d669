"""Small models, and a way to see the beliefs of their decisions."""

import numpy as np

import virmalab as vl
from virmalab.inference.sampling.forward import Sampler
from virmalab.model import compiled
from virmalab.network.beliefs import beliefs_in


def histories(model, nodes, runs):
    """By name, slice and history: the belief of each decision that is named `belief...`, and the value of others."""
    inner = compiled(model)
    exprs = [inner.network.nodes[name].value for name in nodes]
    exprs = [
        beliefs_in([e])[0] if name.startswith("belief") else e for name, e in zip(nodes, exprs, strict=True)
    ]
    chunks = Sampler(threads=1).chunks(inner.case, range(runs), records=exprs)
    return dict(
        zip(nodes, np.concatenate([chunk.records for chunk in chunks], axis=2).swapaxes(0, 1), strict=True)
    )


def probing(sections, **beliefs):
    probes = {name: {"when": f"{belief} > 0.5"} for name, belief in beliefs.items()}
    return vl.Model(**sections | {"actions": sections.get("actions", {}) | probes})


def unit(law="weibull(shape=2, scale=10)", **component):
    return {
        "time": {"horizon": 12},
        "components": {"part": {"states": ["ok", "failed"], "sojourn": {"ok": law}, **component}},
        "failure": "part == failed",
    }


def wiener(sigma, cell=0.1):
    level = {"growth": "wiener_process(drift=0.3, sigma=0.5)", "grid": {"from": -6, "to": 12, "cell": cell}}
    gauge = {"of": "x", "when": "every(2)", "noise": f"normal(sigma={sigma})"}
    return {"time": {"horizon": 8}, "levels": {"x": level}, "inspections": {"gauge": gauge}}
