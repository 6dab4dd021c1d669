"""Each unit at its own values of the covariates: what a fit checks and says of them, and a prognosis."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from virmalab.core.run import task
from virmalab.errors import DataError, ModelError, VirmalabError, quoted
from virmalab.files.records.covariates import moved_by, not_allowed
from virmalab.inference.markov.prognosis import Prediction, predict
from virmalab.inference.markov.time_to_failure import Lives, Outlook
from virmalab.language.numeric import Values
from virmalab.network.case import Case
from virmalab.network.records import Covariates, History


def refuse_free_covariates(case: Case, free: Mapping[str, str], covariates: Collection[str]) -> None:
    """`free` has the free parameters, and what the user calls each."""
    for covariate in covariates:
        if covariate in free:
            raise VirmalabError(
                f"`{covariate}` cannot be both free and a covariate: the table gives its value for each unit. "
                "Free the coefficient of its effect instead"
            )
        if derived := [label for name, label in free.items() if name in moved_by(case, [covariate])]:
            raise VirmalabError(
                f"`{derived[0]}` cannot be free: it is defined from the covariate `{covariate}`, so each unit has "
                "its own. Free the other parameters of that definition instead"
            )


def require_usual_values(case: Case, estimates: Values, histories: Sequence[History]) -> None:
    """The estimates suit every unit, but the fitted model must be valid at the file's values too."""
    if names := [name for name, _ in histories[0].covariates]:
        try:
            case.with_values(estimates)
        except ModelError as error:
            raise ModelError(
                f"the estimates do not suit the file's own value; give {quoted(names)} a usual value in the model, "
                f"or with --set. {error}"
            ) from None


def covariate_notes(case: Case, histories: Sequence[History]) -> list[str]:
    """A fitted model has one value for all units. `case` has those of the file."""
    notes = []
    for place, (name, _) in enumerate(histories[0].covariates):
        own = [history.covariates[place][1] for history in histories]
        notes.append(
            f"Each unit has its own `{name}`, from {min(own):g} to {max(own):g}. The fitted model holds the file's "
            f"value, {case.values[name]:g}: change it to study another unit."
        )
    return notes


def by_covariates(histories: Sequence[History]) -> dict[Covariates, list[int]]:
    """The places of the histories that have each distinct set of values."""
    groups: dict[Covariates, list[int]] = defaultdict(list)
    for place, history in enumerate(histories):
        groups[history.covariates].append(place)
    return groups


def predict_each(
    case: Case,
    columns: tuple[str, ...],
    histories: Sequence[History],
    outlook: Outlook,
    entry_slices: int = 1,
) -> Prediction:
    """As `predict`, once for each distinct set of covariates."""
    groups = by_covariates(histories)
    if not any(groups):
        return predict(case, columns, histories, outlook, entry_slices)
    predictions = []
    with task("Values of the covariates", len(groups)) as advance:
        for own, places in groups.items():
            alike = [histories[place] for place in places]
            try:
                predictions.append(
                    predict(case.with_values(dict(own)), columns, alike, outlook, entry_slices)
                )
            except ModelError as error:
                row = f", row {alike[0].entries[0].row}" if alike[0].entries else ""
                raise DataError(f"unit {alike[0].unit}{row}: {not_allowed(own, error)}") from None
            advance(1)
    order = np.argsort(np.concatenate(list(groups.values())))
    lives, marginals, curves = zip(*predictions, strict=True)
    return Prediction(
        Lives(*(np.concatenate(field)[order] for field in zip(*lives, strict=True))),
        {name: np.concatenate([each[name] for each in marginals])[order] for name in marginals[0]},
        curves[0],
    )
