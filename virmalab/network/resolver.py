"""From an expression as it was written to one whose names are resolved and whose types agree."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from virmalab.errors import quoted, suggestion
from virmalab.language.expr import HORIZON, ONE, STEP, ZERO, Expr, const, equals, negative, op, param
from virmalab.language.syntax import Call, Items, Name, Number, Operation, Quoted, Syntax
from virmalab.language.units import UNIT_NAMES, length_of, meant_by
from virmalab.network.comparisons import compared
from virmalab.network.nodes import TRUTH, UNMEASURED, Indicator, Node
from virmalab.network.requirements import undefined_where_broken
from virmalab.network.scope import Scope


class Typed(NamedTuple):
    """A value, with its states if it has any: `TRUTH` itself for a condition."""

    expr: Expr
    states: tuple[str, ...] | None = None
    is_list: bool = False

    @property
    def has_names(self) -> bool:
        return self.states is not None and self.states is not TRUTH


_CONSTANTS = {
    "true": Typed(ONE, TRUTH),
    "false": Typed(ZERO, TRUTH),
    "step": Typed(STEP),
    "horizon": Typed(HORIZON),
    "never": Typed(const(math.inf)),
}
_ARITHMETIC: Mapping[str, Callable[..., Expr]] = {
    "+": partial(op, "add"),
    "-": negative,
    "*": partial(op, "mul"),
    "/": partial(op, "div"),
    "//": lambda *operands: op("floor", op("div", *operands)),
    "%": partial(op, "mod"),
    "**": partial(op, "pow"),
}
_ORDERINGS: Mapping[str, Callable[[Expr, Expr], Expr]] = {
    "<": lambda left, right: op("lt", left, right),
    "<=": lambda left, right: op("le", left, right),
    ">": lambda left, right: op("lt", right, left),
    ">=": lambda left, right: op("le", right, left),
}


def typed(scope: Scope, syntax: Syntax) -> Typed:
    match syntax:
        case Number(text, unit):
            return Typed(op("mul", const(text), _unit_length(scope, unit)) if unit else const(text))
        case Name(name):
            return _named(scope, name)
        case Items(items):
            return Typed(op("list", *(number(scope, item) for item in items)), is_list=True)
        case Call():
            from virmalab.network.functions import called

            return called(scope, syntax)
        case Operation(operator, operands):
            return _operated(scope, operator, operands)
    scope.fail(f'"{syntax.text}" is a state, so compare a node with it: `node == "{syntax.text}"`')


def number(scope: Scope, syntax: Syntax) -> Expr:
    return _as_number(scope, typed(scope, syntax), syntax)


def checked_number(scope: Scope, syntax: Syntax) -> Expr:
    """A number to take the mean of. Where the system breaks one of its requirements, it is not a number."""
    own = replace(scope.findings, requirements=[])
    value = number(replace(scope, findings=own), syntax)
    scope.findings.requirements += [needed for needed in own.requirements if not needed.value.refs]
    return undefined_where_broken(value, own.on_states)


def condition(scope: Scope, syntax: Syntax) -> Expr:
    value = typed(scope, syntax)
    expr = _as_number(scope, value, syntax)
    if value.states is TRUTH:
        return expr
    if not expr.refs:
        scope.require("truth", expr, _shown(syntax))
    elif not expr.whole:
        scope.fail(f"{_shown(syntax)} is a number, where a condition is expected; compare it with something")
    return op("not", equals(compared(scope, expr), 0))


def listing(scope: Scope, syntax: Syntax) -> Expr:
    """A list of numbers. One number will do."""
    value = typed(scope, syntax)
    return value.expr if value.is_list else op("list", _as_number(scope, value, syntax))


def state(scope: Scope, syntax: Syntax, states: tuple[str, ...]) -> Expr:
    """The position, among `states`, of the state that an expression gives."""
    if isinstance(syntax, Operation) and syntax.operator == "if":
        return branched(scope, syntax, lambda inner, branch: state(inner, branch, states))
    if (label := _label(scope, syntax, states)) is not None:
        return const(scope.position(label, states))
    value = typed(scope, syntax)
    if value.states is None:
        scope.fail(f"{_shown(syntax)} is not a state; choose from {quoted(states)}")
    if missing := [name for name in value.states if name not in states]:
        scope.fail(f"{_shown(syntax)} can be {quoted(missing)}, which is not among {quoted(states)}")
    return _renumbered(value, states)


def branched(scope: Scope, syntax: Operation, read: Callable[[Scope, Syntax], Expr]) -> Expr:
    """`a if c else b`, with each branch read by `read`."""
    test, if_true, if_false = syntax.operands
    holds = condition(scope, test)
    return op("if", holds, read(scope.when(holds), if_true), read(scope.when(op("not", holds)), if_false))


def _as_number(scope: Scope, value: Typed, syntax: Syntax) -> Expr:
    if value.is_list:
        scope.fail(f"{_shown(syntax)} is a list, where one value is expected")
    if value.states and value.has_names:
        scope.fail(f"{_shown(syntax)} is a state; compare it with one of {quoted(value.states)}")
    return value.expr


def _shown(syntax: Syntax) -> str:
    if isinstance(syntax, Call):
        return f"`{syntax.function}(...)`"
    return f"`{syntax.text}`" if isinstance(syntax, Name | Number | Quoted) else "this"


def _unit_length(scope: Scope, name: str) -> Expr:
    unit = scope.names.unit
    if (length := length_of(name, unit)) is not None:
        return const(length)
    if name in UNIT_NAMES:
        advice = f"; there, write `{meant}` for `{unit}`" if (meant := meant_by(unit or "")) else ""
        scope.fail(
            f"`{name}` needs the model's `time: {{unit: ...}}` to be hour, day, week, month or year{advice}"
        )
    if scope.names.members(name, scope.copy)[0] in scope.names.entries:
        advice = f"write `* {name}`"
    elif unit is not None and length_of("day", unit) is None:
        advice = f"the model counts in `{unit}`, which converts to nothing else"
    elif meant := meant_by(name):
        # By its letters, `jours` is nearest to `hours`.
        advice = f"write `{meant}s`"
    else:
        advice = suggestion(name, sorted(UNIT_NAMES))
    scope.fail(f"`{name}` is not a unit of time; {advice}")


def _named(scope: Scope, name: str) -> Typed:
    if name in _CONSTANTS:
        return _CONSTANTS[name]
    if name in UNIT_NAMES:
        return Typed(_unit_length(scope, name))
    if name == "t":
        return Typed(scope.time)
    name, _, term = name.partition(".")
    entry = scope.entry(name)
    if entry.kind != "parameter":
        known_early = entry.kind in ("context", "component", "level", "variable")
        scope.need("ageing" if known_early else "reading", f"the {entry.kind} `{name}`")
    meaning = scope.names.meaning(entry.name, scope.stage if entry.kind == "variable" else "reading")
    scope.take_on(meaning.requirements)
    subject = meaning.subject
    if term and not (isinstance(subject, Indicator) and term in subject.terms):
        scope.fail(f"`{name}` has no term `{term}`; {suggestion(term, getattr(subject, 'terms', ()))}")
    if isinstance(subject, Expr):
        is_list = subject.op == "list" or (subject.op == "param" and _is_list(scope, subject))
        return Typed(param(name), is_list=is_list)
    scope.findings.reads.add(entry.name)
    if isinstance(subject, Node):
        return Typed(subject.value, subject.states)
    return Typed(subject.terms[term] if term else subject.value)


def _is_list(scope: Scope, parameter: Expr) -> bool:
    return parameter.value in scope.names.entries and _named(scope, parameter.value).is_list


def _operated(scope: Scope, operator: str, operands: tuple[Syntax, ...]) -> Typed:
    if operator in _ARITHMETIC:
        return Typed(_ARITHMETIC[operator](*(number(scope, operand) for operand in operands)))
    if operator == "if":
        return _chosen(scope, *operands)
    if operator == "not":
        holds = op("not", condition(scope, operands[0]))
    elif operator in ("and", "or"):
        holds = _in_turn(scope, operator, operands)
    elif operator in _ORDERINGS:
        holds = _ORDERINGS[operator](*(compared(scope, number(scope, operand)) for operand in operands))
    elif operator == "in":
        holds = _among(scope, *operands)
    else:
        holds = _same(scope, *operands)
        holds = holds if operator == "==" else op("not", holds)
    return Typed(holds, TRUTH)


def _in_turn(scope: Scope, operator: str, operands: tuple[Syntax, ...]) -> Expr:
    """As in Python, an operand of `and` or `or` is not read once those before it have decided."""
    read: list[Expr] = []
    found = scope.findings.requirements
    for operand in operands:
        known = len(found)
        holds = condition(scope, operand)
        if len(found) > known:
            before = op(operator, *read)
            undecided = before if operator == "and" else op("not", before)
            found[known:] = [replace(own, guard=op("and", own.guard, undecided)) for own in found[known:]]
        read.append(holds)
    return op(operator, *read)


def _chosen(scope: Scope, test: Syntax, *branches: Syntax) -> Typed:
    holds = condition(scope, test)
    first, second = typed(scope.when(holds), branches[0]), typed(scope.when(op("not", holds)), branches[1])
    if first.has_names and first.states == second.states:
        return Typed(op("if", holds, first.expr, second.expr), first.states)
    chosen = op("if", holds, _as_number(scope, first, branches[0]), _as_number(scope, second, branches[1]))
    return Typed(chosen, TRUTH if first.states and second.states else None)


def _among(scope: Scope, member: Syntax, collection: Syntax) -> Expr:
    if isinstance(collection, Items):
        return op("or", *(_same(scope, member, item) for item in collection.items))
    if typed(scope, member).has_names:
        return _same(scope, member, collection)
    return op("member", compared(scope, number(scope, member)), listing(scope, collection))


def _same(scope: Scope, left: Syntax, right: Syntax) -> Expr:
    if _is_a_name_for(scope, left, right):
        left, right = right, left
    value = typed(scope, left)
    if value.states is None or not value.has_names:
        if value.states is TRUTH and isinstance(right, Quoted):
            return equals(value.expr, scope.position(right.text, TRUTH))
        sides = _as_number(scope, value, left), number(scope, right)
        return op("eq", *(compared(scope, side) for side in sides))
    if _label(scope, right, value.states) is not None or isinstance(right, Operation):
        return op("eq", value.expr, state(scope, right, value.states))
    other = typed(scope, right)
    shared = [name for name in other.states or () if name in value.states]
    if not shared:
        scope.fail(f"{_shown(right)} is not a state of {_shown(left)}; choose from {quoted(value.states)}")
    return op("eq", value.expr, _renumbered(other, value.states))


def _is_a_name_for(scope: Scope, left: Syntax, right: Syntax) -> bool:
    """Whether a comparison is written state first, as in `failed == pump`."""
    if _may_be_state(scope, right):
        return False
    if isinstance(left, Name) and isinstance(right, Name) and left.text in _listed_states(scope, right):
        return not _listed_states(scope, left)
    return _may_be_state(scope, left)


def _listed_states(scope: Scope, name: Name) -> list[str]:
    entry = scope.names.entries.get(scope.names.members(name.text, scope.copy)[0])
    return getattr(entry and entry.body, "states", None) or []


def _may_be_state(scope: Scope, syntax: Syntax) -> bool:
    if isinstance(syntax, Name):
        return (
            scope.names.members(syntax.text, scope.copy)[0] not in scope.names.entries and syntax.text != "t"
        )
    return isinstance(syntax, Quoted | Number)


def _label(scope: Scope, syntax: Syntax, states: tuple[str, ...]) -> str | None:
    """The text of what can only be meant as the name of a state. A bare name is a state first."""
    match syntax:
        case Operation("-" | "+" as sign, (Number(text, None),)) if sign + text in states:
            return sign + text
    if isinstance(syntax, Name | Quoted | Number) and (syntax.text in states or _may_be_state(scope, syntax)):
        if isinstance(syntax, Number) and syntax.unit:
            scope.fail(f'a state with a space in its name takes quotes: "{syntax.text} {syntax.unit}"')
        if syntax.text == UNMEASURED and UNMEASURED not in states:
            scope.fail("only an inspection can be `unmeasured`")
        return syntax.text
    return None


def _renumbered(value: Typed, states: tuple[str, ...]) -> Expr:
    """A state's position in another list, or -1 where that list does not have it."""
    positions = [states.index(name) if name in states else -1 for name in value.states or ()]
    if positions == list(range(len(positions))):
        return value.expr
    return op("select", value.expr, *map(const, positions))
