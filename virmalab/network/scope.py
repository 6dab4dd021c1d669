"""The place where an expression stands: what it may read there, and what it is found to need."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NoReturn

from virmalab.description.document import Keys
from virmalab.errors import Location, ModelError, quoted, suggestion
from virmalab.language.expr import LARGE, ONE, ZERO, Expr, op
from virmalab.language.syntax import Call, Syntax, parse
from virmalab.network.namespace import Entry, Namespace, Stage
from virmalab.network.nodes import TIME, TIME_BEFORE
from virmalab.network.requirements import Requirement, Rule


@dataclass
class Findings:
    """What the expressions of one definition were found to read and to require."""

    requirements: list[Requirement] = field(default_factory=list)
    reads: set[str] = field(default_factory=set)
    reads_previous: set[str] = field(default_factory=set)

    @property
    def on_states(self) -> tuple[Requirement, ...]:
        """The requirements that engines must check, because they read more than parameters."""
        # Merged, or they would double with each variable that reads another in two branches.
        guards: dict[Requirement, list[Expr]] = {}
        for needed in self.requirements:
            if needed.value.refs:
                guards.setdefault(replace(needed, guard=ONE), []).append(needed.guard)
        return tuple(replace(needed, guard=op("or", *own)) for needed, own in guards.items())


@dataclass(frozen=True)
class Scope:
    names: Namespace
    stage: Stage
    keys: Keys
    findings: Findings = field(default_factory=Findings)
    copy: tuple[int, int] | None = None
    guard: Expr = ONE
    """When the expression is used at all: inside the branch of an `if`, or one row of a table."""
    decides: bool = False
    """In the `when` of an action or an inspection, where beliefs may be used."""
    in_file: bool = True
    measure: "Callable[[Scope, Call], Expr | None] | None" = None
    """Reads `total(...)` and the like, where a measure is expected."""

    @property
    def location(self) -> Location:
        return self.names.document.locate(*self.keys) if self.in_file else Location(keys=self.keys)

    @property
    def time(self) -> Expr:
        self.need("ageing", "the time")
        return TIME_BEFORE if self.stage == "ageing" else TIME

    def at(self, *keys: str) -> "Scope":
        return replace(self, keys=(*self.keys, *keys))

    def when(self, condition: Expr) -> "Scope":
        return replace(self, guard=op("and", self.guard, condition))

    def fail(self, problem: str) -> NoReturn:
        raise ModelError(problem, self.location)

    def parse(self, text: str) -> Syntax:
        with self.blamed():
            return parse(text)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Give this place to an error that has none."""
        try:
            yield
        except ModelError as error:
            raise error if error.location else ModelError(error.problem, self.location) from None

    def require(self, rule: Rule, value: Expr, subject: str) -> Expr:
        if value.op == "if" and value.refs and value.size < LARGE and rule not in ("age", "defined"):
            # Branch by branch, most of these are on parameters alone and are checked at once.
            self.when(value.args[0]).require(rule, value.args[1], subject)
            self.when(op("not", value.args[0])).require(rule, value.args[2], subject)
        elif self.guard is not ZERO:
            self.findings.requirements.append(Requirement(rule, value, subject, self.location, self.guard))
        return value

    def take_on(self, requirements: Iterable[Requirement]) -> None:
        """Those of something that is read here."""
        self.findings.requirements += [
            replace(needed, guard=op("and", needed.guard, self.guard)) for needed in requirements
        ]

    def need(self, stage: Stage, what: str) -> None:
        """Refuse to read `what` before the first stage that knows it."""
        if self.stage == "parameters" and self.measure:
            self.fail(
                f"{what} changes over time; reduce it with total(...), mean(...), rate(...) or peak(...)"
            )
        if self.stage == "parameters":
            self.fail(f"only parameters can be read here, not {what}")
        if self.stage == "ageing" and stage == "reading":
            self.fail(
                f"ageing cannot read {what}: it sees parameters, `t`, states, ages and levels, "
                "and deterministic variables of those"
            )

    def entry(self, name: str) -> Entry:
        """The declaration that a name stands for here."""
        members = self.names.members(name, self.copy)
        if len(members) > 1:
            self.fail(
                f"`{name}` has {len(members)} copies; use count(...), any(...) or one of {quoted(members)}"
            )
        if members[0] not in self.names.entries:
            for entry in self.names.entries.values():
                if name in (getattr(entry.body, "states", None) or ()):
                    node = entry.keys[1]
                    self.fail(
                        f"`{name}` is a state of `{node}`, not a value; compare it: `{node} == {name}`, "
                        f"or list it with others: `... in (..., {name})`"
                    )
            if name == "failure":
                self.fail("`failure` is a section, not a name; make its condition a variable, and read that")
            self.fail(
                f"unknown name `{name}`; {suggestion(name, [*self.names.entries, *self.names.families])}"
            )
        return self.names.entries[members[0]]

    def position(self, state: str, states: tuple[str, ...]) -> int:
        if state not in states:
            self.fail(f"unknown state `{state}`; {suggestion(state, states)}")
        return states.index(state)
