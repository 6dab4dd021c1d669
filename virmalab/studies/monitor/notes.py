"""What a reader must know beside the log of a replay."""

from collections.abc import Iterator

import numpy as np

from virmalab.errors import quoted
from virmalab.studies.common.result import format_number
from virmalab.studies.fit.problem import Problem
from virmalab.studies.monitor.arrivals import Arrivals
from virmalab.studies.monitor.planning import Outlook
from virmalab.studies.monitor.watching import Watch

_VAGUE = 0.5
"""The deviation of a logarithm that about four events leave."""


def on_tests(arrivals: Arrivals, watch: Watch, false_alarms: float, year: float) -> Iterator[str]:
    years = (arrivals.times[-1] - arrivals.times[watch.reference.look]) / year
    test = "Kolmogorov-Smirnov" if arrivals.whole else "Likelihood-ratio"
    yield (
        f"{test} tests of {quoted(watch.names)} at {false_alarms:g} false alarms a year: "
        f"about {false_alarms * years:.2g} to expect over {years:.2g} years."
    )
    if arrivals.first_day is None:
        yield "The table has no dates, so all units are taken to have entered service together."


def on_records(problem: Problem, arrivals: Arrivals, watch: Watch) -> Iterator[str]:
    labels, histories = np.array(problem.coordinate_labels), problem.records.histories
    is_unseen = np.diag(watch.curves.information(0, len(arrivals.times))) == 0
    is_vague = (np.diag(watch.reference.spread) > _VAGUE**2) & ~is_unseen
    if is_unseen.any():
        yield (
            f"The records say nothing of {quoted(labels[is_unseen])}: no drift can show there, "
            "and its interval is only a guess. Leave it out of --free."
        )
    if is_vague.any():
        yield (
            f"The reference says little of {quoted(labels[is_vague])}, so only a large drift can show "
            "there at first; lengthen --reference."
        )
    if len(histories) > 1 and all(own.entries[-1].entered for own in histories):
        yield (
            "Every unit's records end on an `exact` row. If some are still in service, add a last row for each: "
            "without it, recent stays look shorter than they are."
        )


def on_sampling(latest: Outlook) -> Iterator[str]:
    errors = [
        f"{format_number(own.stderr, digits=2)} on `{text}`"
        for text, own in latest.values.items()
        if own.stderr is not None
    ]
    if errors:
        yield f"The measures are sampled. The latest have a standard error of {', '.join(errors)}."
