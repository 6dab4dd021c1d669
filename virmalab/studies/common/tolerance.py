"""The notes of the studies of records on the continuous figures that miss their tolerance."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from virmalab.errors import quoted
from virmalab.estimation.refined_records import missed_tolerance
from virmalab.inference.accuracy import Accuracy
from virmalab.studies.common.accuracy import Label


def tolerance_notes(accuracies: Mapping[Label, Accuracy]) -> Iterator[str]:
    """One for each cause, with the figures that it touches, and their units if they have any."""
    by_trouble: dict[str, list[Label]] = defaultdict(list)
    for label, accuracy in accuracies.items():
        if accuracy.found.obstacle:
            by_trouble[missed_tolerance(accuracy.found)].append(label)
    for trouble, labels in by_trouble.items():
        figures = quoted(dict.fromkeys(label.figure for label in labels))
        units = quoted(dict.fromkeys(label.where for label in labels if label.where))
        subject = f"{figures} of {units}" if units else figures
        yield f"The tolerance is missed for {subject}: {trouble}."
