"""What a report leads with: the findings in a few sentences, with the doubts that bear on them."""

from collections.abc import Iterator

from virmalab.errors import quoted
from virmalab.model import compiled
from virmalab.studies.compare import Comparison
from virmalab.studies.sensitivity import Sensitivity
from virmalab.studies.sensitivity.slopes import ONE_STEP
from virmalab.views.report.findings import CHAPTERS, Findings
from virmalab.views.report.key_figures import key_figures, percentage
from virmalab.views.report.policies import on_search

_SLIGHT = 0.005
"""An elasticity that is not worth a reader's time."""
_MOST_INPUTS = _MOST_MEASURES = 3
_SIDES = {"better": "better", "worse": "worse", "undecided": "within the sampling error"}


def sentences(findings: Findings) -> list[str]:
    """The first is the headline, and starts with any limit that is broken today."""
    said: list[str] = []
    if front := findings.optimize.result:
        said += on_search(front)
    if comparison := findings.compare.result:
        said += _on_scenarios(comparison)
    headline, *said = said or [_as_it_stands(findings)]
    if ranking := findings.sensitivity.result:
        said += _on_inputs(ranking)
    return [" ".join([*_on_limits(findings), headline]), *said, *_on_gaps(findings)]


def _on_limits(findings: Findings) -> Iterator[str]:
    for own in findings.limits.result or ():
        if own.doubtful:
            yield f"The runs are too few to tell whether the current policy meets `{own.limit}`."
        elif own.broken:
            yield f"The current policy breaks `{own.limit}`, at {own.value}."


def _as_it_stands(findings: Findings) -> str:
    if findings.evaluate.failed:
        return "The model could not be evaluated."
    if figures := key_figures(findings):
        return f"As the model stands, `{figures[0].label}` is {figures[0].value} ({figures[0].note})."
    return "The model has no indicator: its answer is the probability of each state, below."


def _on_scenarios(comparison: Comparison) -> Iterator[str]:
    verdicts, totals, baseline = comparison.verdicts, comparison.table, comparison.baseline
    judged = [own.better != "neither" for own in compiled(comparison.model).network.indicators.values()]
    if verdicts.empty or not any(judged):
        return
    passing = list(verdicts.index[verdicts["passes"]])
    verb = "is" if len(passing) == 1 else "are"
    subject = f"{quoted(passing)} {verb}" if passing else "none is shown to be"
    scope = "every indicator" if all(judged) else "every indicator that counts"
    yield f"Of the scenarios, {subject} at least as good as `{baseline}` on {scope}."
    for scenario, verdict in verdicts.iterrows():
        change = {name: percentage(totals[scenario][name], totals[baseline][name]) for name in totals.index}
        sides = [
            f"{_SIDES[str(side)]} on {', '.join(f'`{name}`{change[name]}' for name in names)}"
            for side, names in verdict.drop("passes").items()
            if names
        ]
        yield f"`{scenario}` is {'; '.join(sides) or 'no different'}."


def _on_inputs(ranking: Sensitivity) -> Iterator[str]:
    table = ranking.table
    # A period has no slope that a reader could trust beyond one step, and a sampled one may be noise.
    is_stepped, is_noise = table["kind"] == ONE_STEP, table["slope"].abs() < 2 * table["stderr"]
    clear = table.loc[~is_stepped & ~is_noise & (table["elasticity"].abs() > _SLIGHT), "elasticity"]
    for measure, shares in list(clear.groupby("measure", sort=False))[:_MOST_MEASURES]:
        largest = shares.droplevel("measure").head(_MOST_INPUTS)
        moves = ", ".join(f"`{name}` ({share:+.2g}%)" for name, share in largest.items())
        yield f"The inputs that move `{measure}` most, when raised by 1%: {moves}."
    if len(clear) and is_stepped.any():
        names = quoted(table.index[is_stepped].unique("parameter"))
        yield f"That leaves out what acts through a period or a threshold: {names}. See Sensitivities."


def _on_gaps(findings: Findings) -> Iterator[str]:
    studies = findings.studies.items()
    if findings.limits.failed:
        yield f"The current policy was not checked against the limits. {findings.limits.absence}"
    if warned := [CHAPTERS[name] for name, own in studies if own.warnings]:
        yield f"There are warnings on these figures: see {', '.join(warned)}."
    if failed := [CHAPTERS[name] for name, own in studies if own.failed]:
        yield f"Some of the work could not be done: see {', '.join(failed)}."
