"""A description, compiled once, with a value for each parameter."""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from virmalab.core.cache import LRUCache
from virmalab.core.run import warn
from virmalab.description.document import Document, Keys, Plain, as_plain, read_value
from virmalab.description.edits import with_changes
from virmalab.description.schema import Description, validate
from virmalab.errors import Location, ModelError, suggestion
from virmalab.language.expr import Expr
from virmalab.network.case import Case
from virmalab.network.compiler import compile_network, read_parameter
from virmalab.network.measures import Limit, Measure, read_limit, read_measure
from virmalab.network.nodes import DISCOUNT, DISCOUNT_PARAMETER, Network
from virmalab.network.requirements import enforce
from virmalab.network.scope import Namespace, Scope, Stage

_TIME_SETTINGS = {"step": "step", "horizon": "horizon", DISCOUNT: DISCOUNT_PARAMETER}
_MAX_VARIANTS = 64
_MEASURES_KEPT = 256


@dataclass(frozen=True, eq=False)
class Compiled:
    """What stands behind a `Model`, for the layers above. It is no part of the public interface."""

    document: Document
    """The content with the settings applied, and the text as it was loaded."""
    description: Description
    """As compiled. For the values of parameters and of the time section, read `case`."""
    names: Namespace
    case: Case
    variants: dict[str, tuple[Description, Network, Namespace]] = field(default_factory=dict)
    """Networks compiled for other initial states, shared by the models that derive from one another."""

    @classmethod
    def of(cls, document: Document) -> "Compiled":
        description = validate(document)
        network, names = compile_network(document, description)
        if not (network.nodes or network.indicators):
            raise ModelError("this model is empty; it needs `components` or `variables`", document.locate())
        return cls(document, description, names, Case.of(network))

    @property
    def network(self) -> Network:
        return self.case.network

    def fingerprint(self, without: Collection[str] = ()) -> str:
        """Of the content, whatever the layout. Checkpoints hold it, so it must never change.

        It is `without` some sections, and perhaps `time.continuous`.
        """
        content = {key: value for key, value in self.document.data.items() if key not in without}
        if "time.continuous" in without and self.description.time.continuous:
            content["time"] = {key: value for key, value in content["time"].items() if key != "continuous"}
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()

    def scope(self, keys: Keys = (), stage: Stage = "decision", *, in_file: bool = False) -> Scope:
        """Where an expression that is no part of the network is read. `keys` name it in messages."""
        return Scope(self.names, stage, keys, in_file=in_file)

    def measure(self, text: str, keys: Keys | None = None) -> Measure:
        """A measure from the file if `keys` say where, or else one that the user typed.

        It holds for any parameter values, but not for other initial states: read it again for those.
        """

        def read() -> Measure:
            return read_measure(self.scope(keys or (f"`{text}`",), in_file=keys is not None), str(text))

        measures = self.network.cached("measures", lambda: LRUCache(_MEASURES_KEPT))
        measure = measures.get((str(text), keys), read)
        enforce(measure.requirements, self.case.values)
        return measure

    def limit(self, text: str, keys: Keys | None = None) -> Limit:
        return read_limit(self.scope(keys or (f"`{text}`",), in_file=keys is not None), str(text))

    def with_settings(self, settings: Mapping[str, object], keys: Keys | None = None) -> "Compiled":
        """New values by name, as in `--set`; or from the file, if `keys` say where."""
        definitions: dict[str, Expr] = {}
        changes: dict[Keys, Plain] = {}
        starts: dict[Keys, Plain] = {}
        for name, value in settings.items():
            place = (*keys, name) if keys else (f"setting `{name}`",)
            scope = self.scope(place, "parameters", in_file=keys is not None)
            with scope.blamed():
                written = as_plain(value)
                if isinstance(written, str) and written.startswith("{"):
                    written = read_value(written)
            target = self._target(scope, name)
            if target[0] in ("contexts", "components"):
                starts[target] = written
                if target[0] == "contexts" and self.description.contexts[name].start is not None:
                    starts["contexts", name, "start"] = written
            else:
                changes[target] = written
                parameter = _TIME_SETTINGS[name] if target[0] == "time" else name
                definitions[parameter] = self._definition(scope, parameter, written)
        document = with_changes(self.document, changes | starts)
        changed = replace(self, document=document)
        if starts:
            changed = changed._recompiled(definitions)
        else:
            changed = replace(changed, case=self.case.with_definitions(definitions))
        if changed.case.step != self.case.step:
            self._warn_of_another_step()
        return changed

    @property
    def given_per_step(self) -> list[Location]:
        """The probabilities and growths that are for one step, whatever its length."""
        following = self.case.following_the_step
        return [location for location, read in self.names.remarks.per_step if following.isdisjoint(read)]

    def _warn_of_another_step(self) -> None:
        if tied := self.given_per_step:
            problem = f"{tied[0]}: this is given per step, so changing the step changes the model"
            warn(f"{problem}; write it as a rate")
        elif self.description.time.continuous == "false":
            location = self.document.locate("time", "continuous")
            warn(f"{location}: the step is part of this model, so changing it makes another model")

    def _target(self, scope: Scope, name: str) -> Keys:
        """The keys under which a setting is written in the file."""
        entry = self.names.entries.get(self.names.families.get(name, (name,))[0])
        if entry is None and name in _TIME_SETTINGS:
            return ("time", name)
        if entry is None:
            sections = (self.description.parameters, self.description.contexts, self.description.components)
            known = [known for section in (*sections, _TIME_SETTINGS) for known in section]
            scope.fail(f"the model has no parameter `{name}`; {suggestion(name, known)}")
        if entry.keys[1] != name:
            scope.fail(f"copies start alike, so set `{entry.keys[1]}`, or declare `{name}` apart")
        if entry.kind == "parameter":
            return entry.keys
        if entry.kind not in ("context", "component"):
            scope.fail(f"the {entry.kind} `{name}` cannot be set; give it a parameter, and set that")
        return (*entry.keys, "initial" if entry.kind == "context" else "start")

    def _definition(self, scope: Scope, name: str, written: Plain) -> Expr:
        definition = read_parameter(scope, written)
        is_list = definition.op == "list" or isinstance(self.case.values.get(definition.value), tuple)
        if is_list != isinstance(self.case.values[name], tuple):
            scope.fail(
                f"`{name}` is one number, not a list" if is_list else f"`{name}` is a list; write [...]"
            )
        return definition

    def _recompiled(self, definitions: Mapping[str, Expr]) -> "Compiled":
        """For the initial states of its document. The new values need to suit those only."""
        key = json.dumps([self.document.data.get(section) for section in ("contexts", "components")])
        variant = self.variants.get(key)
        if variant is None:
            description = validate(self.document)
            variant = (description, *compile_network(self.document, description))
            if len(self.variants) < _MAX_VARIANTS:
                self.variants[key] = variant
        description, network, names = variant
        case = Case.of(network, {**self.case.definitions, **definitions})
        return replace(self, description=description, names=names, case=case)
