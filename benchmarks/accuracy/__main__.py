"""Default and continuous figures of random models, against their answers in continuous time."""

import argparse
import math
import sys

import numpy as np
import pandas as pd

import virmalab as vl
from benchmarks.accuracy import FAMILIES, cases
from benchmarks.accuracy.outcomes import Outcome

COVERED_TARGET, WITHIN_TARGET = 0.90, 0.95
LEGEND = """\
off: default figures over 5% from the truth.  silent: those of them that no note names, and that are not
  within three of their own standard errors.
covered: estimates within twice their uncertainty of the truth.
u50, u90: median and 90th percentile of uncertainty / truth.
needless: of the figures under 0.5% off, the share that a note names.
within: continuous values within 1%.  silent: the others, with no note on the tolerance.
median, worst: processor seconds.  raised: cases with an exception, which are neither covered nor within."""


def _share(flags: list[bool]) -> str:
    return f"{np.mean(flags):.1%}" if flags else "-"


def _row(outcomes: list[Outcome]) -> dict[tuple[str, str], object]:
    widths = [each.relative_uncertainty for each in outcomes if not math.isnan(each.relative_uncertainty)]
    median, wide = (f"{np.quantile(widths, level):.2%}" if widths else "-" for level in (0.5, 0.9))
    default = [each.default.seconds for each in outcomes]
    continuous = [each.continuous.seconds for each in outcomes]
    return {
        ("", "cases"): len(outcomes),
        ("", "raised"): sum(each.raised for each in outcomes),
        ("default", "off"): sum(each.far_off for each in outcomes),
        ("default", "silent"): sum(each.silently_far_off for each in outcomes),
        ("default", "covered"): _share([each.covered for each in outcomes]),
        ("default", "u50"): median,
        ("default", "u90"): wide,
        ("default", "needless"): _share([each.named for each in outcomes if each.close]),
        ("default", "median"): f"{np.median(default):.2f}",
        ("default", "worst"): f"{max(default):.2f}",
        ("continuous", "within"): _share([each.within_tolerance for each in outcomes]),
        ("continuous", "silent"): sum(each.silently_out_of_tolerance for each in outcomes),
        ("continuous", "median"): f"{np.median(continuous):.2f}",
        ("continuous", "worst"): f"{max(continuous):.2f}",
    }


def table(outcomes: list[Outcome]) -> str:
    groups = {family: [each for each in outcomes if each.case.family == family] for family in FAMILIES}
    rows = {name: _row(group) for name, group in (groups | {"all": outcomes}).items() if group}
    return pd.DataFrame(rows).T.to_string()


def missed_targets(outcomes: list[Outcome]) -> list[str]:
    met = {
        "no exception": not any(each.raised for each in outcomes),
        "no silent default figure": not any(each.silently_far_off for each in outcomes),
        f"{COVERED_TARGET:.0%} covered": np.mean([each.covered for each in outcomes]) >= COVERED_TARGET,
        f"{WITHIN_TARGET:.0%} within tolerance": np.mean([each.within_tolerance for each in outcomes])
        >= WITHIN_TARGET,
        "no silent continuous value": not any(each.silently_out_of_tolerance for each in outcomes),
    }
    return [target for target, reached in met.items() if not reached]


def show(outcome: Outcome, in_full: bool) -> None:
    """The faults of a case, if any. In full, also its model, its figures and their notes."""
    case, truth, faults = outcome.case, outcome.truth, outcome.faults()
    if in_full:
        print(vl.Model(**case.sections).to_yaml())
    if in_full or faults:
        print(f"{case.id}  {case.measure} = {truth.value:.6g} ± {truth.stderr:.1g}")
    if in_full:
        for name, answer in (("default", outcome.default), ("continuous", outcome.continuous)):
            print(f"    {name}, in {answer.seconds:.2f} s: {outcome.figures(answer)}")
            for note in answer.notes:
                print(f"        {note}")
    for fault in faults:
        print(f"    {fault}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--family", choices=FAMILIES, action="append", help="only this family; may be repeated"
    )
    parser.add_argument("--every", type=int, default=1, metavar="N", help="only each Nth case")
    parser.add_argument(
        "--case", metavar="ID", help="print the model and the figures of one case, as phases-07"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the random models")
    options = parser.parse_args()
    if options.every < 1 or options.seed < 0:
        parser.error("--every must be 1 or more, and --seed 0 or more")
    chosen = [case for case in cases(options.seed) if case.family in (options.family or FAMILIES)]
    chosen = (
        [case for case in chosen if case.id == options.case] if options.case else chosen[:: options.every]
    )
    if not chosen:
        parser.error(f"there is no case {options.case}: an ID is a family and a number, as phases-07")

    outcomes = []
    for case in chosen:
        outcomes.append(Outcome.of(case))
        show(outcomes[-1], in_full=bool(options.case))
    if not options.case:
        print(f"\n{table(outcomes)}\n\n{LEGEND}")
        default = max(outcomes, key=lambda each: each.default.seconds)
        continuous = max(outcomes, key=lambda each: each.continuous.seconds)
        print(f"The slowest are {default.case.id} by default, and {continuous.case.id} in continuous time.")
    missed = missed_targets(outcomes)
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
