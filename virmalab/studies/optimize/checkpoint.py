"""A checkpoint is every evaluation so far, as JSON.

A search is decided by its seed and by those evaluations, so it resumes by running again from the start
with their answers at hand. No algorithm's state is saved, and a later release can read any checkpoint.
"""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from virmalab.core.run import warn
from virmalab.core.storage import PathLike, decode, read_bytes, write_text
from virmalab.errors import VirmalabError
from virmalab.model import compiled
from virmalab.studies.optimize.problem import Appraisal, Problem
from virmalab.studies.optimize.space import Policy
from virmalab.version import __version__

FORMAT, VERSION = "virmalab checkpoint", 1
MAX_BYTES = 2**30
_SECONDS_BETWEEN_SAVES = 1.0
_WORK_PER_SAVE = 20
"""A long checkpoint is saved less often, so that saving takes a twentieth of the time at most."""

_OF_NO_EFFECT = ("name", "description", "scenarios", "search", "priors")
"""The sections of a model file that change no evaluation."""
_DIFFERENCES = {
    "model": "another model, or this one with other values",
    "varied": "a search over other parameters",
    "measures": "a search with other objectives or limits",
    "sampling": "a search with another method, number of runs or seed",
}


class _Content(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="strings")

    format: str
    version: int
    release: str
    """That of virmalab when the first evaluations were made."""
    model: str
    varied: list[str]
    measures: list[str]
    sampling: dict[str, int] | None
    evaluations: list[tuple[tuple[Any, ...], list[float], list[float]]]
    """Each policy, the value of each measure, and its standard error."""


class Checkpoint:
    """Adds what the file holds to `known`, and keeps the file up to date as `known` grows."""

    def __init__(self, path: PathLike, problem: Problem, known: dict[Policy, Appraisal]) -> None:
        self._path, self._stated = path, len(problem.goals.stated)
        self._identity: dict[str, Any] = {
            "model": compiled(problem.model).fingerprint_without(_OF_NO_EFFECT),
            "varied": list(problem.space.names),
            "measures": list(problem.goals.columns),
            "sampling": problem.sampling and vars(problem.sampling),
        }
        self._release = __version__
        earlier = self._read() if Path(path).exists() else {}
        known.update(earlier)
        self._known, self._saved, self._due = known, len(earlier), 0.0
        if not earlier:
            self._write()

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        if len(self._known) > self._saved:
            began = time.monotonic()
            self._write()
            now = time.monotonic()
            self._due = now + max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (now - began))

    def _write(self) -> None:
        rows = [
            (_written(policy), row.values.tolist(), row.errors.tolist())
            for policy, row in self._known.items()
        ]
        content = _Content(
            format=FORMAT, version=VERSION, release=self._release, evaluations=rows, **self._identity
        )
        write_text(self._path, content.model_dump_json() + "\n")
        self._saved = len(rows)

    def _read(self) -> dict[Policy, Appraisal]:
        content = self._content()
        for key, difference in _DIFFERENCES.items():
            if getattr(content, key) != self._identity[key]:
                raise VirmalabError(f"{self._path} is the checkpoint of {difference}; name another file")
        self._release = content.release
        if content.release != __version__:
            origin = f"the evaluations in {self._path} are from virmalab {content.release}"
            warn(f"{origin}; remove it to work them out again")
        shape = (len(content.varied), len(content.measures), len(content.measures))
        try:
            if all(
                tuple(map(len, row)) == shape and not np.isnan(row[1][: self._stated]).any()
                for row in content.evaluations
            ):
                return {
                    tuple(map(_value, policy)): Appraisal(np.array(values), np.array(errors))
                    for policy, values, errors in content.evaluations
                }
        except TypeError:
            pass
        raise self._damaged()

    def _content(self) -> _Content:
        try:
            data = json.loads(decode(read_bytes(self._path, limit=MAX_BYTES), str(self._path)))
        except (ValueError, RecursionError):
            data = None
        if not isinstance(data, dict) or data.get("format") != FORMAT:
            raise VirmalabError(
                f"{self._path} is not a whole checkpoint, and is left as it is; name another file"
            )
        if data.get("version") != VERSION:
            versions = f"version {data.get('version')}, and this virmalab reads version {VERSION}"
            raise VirmalabError(f"the checkpoint {self._path} has {versions}; use a later release")
        try:
            return _Content.model_validate(data)
        except ValidationError:
            raise self._damaged() from None

    def _damaged(self) -> VirmalabError:
        return VirmalabError(f"the checkpoint {self._path} is damaged; remove it to start again")


# JSON has no infinity, and text would be read back as a state.
_NEVER = {"number": "never"}


def _written(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_written, value)) if np.inf in value or tuple in map(type, value) else value
    return _NEVER if value == np.inf else value


def _value(written: Any) -> Any:
    if isinstance(written, list):
        return tuple(map(_value, written))
    return np.inf if written == _NEVER else written
