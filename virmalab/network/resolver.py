"""From an expression as it was written to one whose names are resolved and whose types agree.

Values, calls of functions and laws can each hold the others, so one recursive descent reads them all, in that
order below. Each reader takes the `Scope` in which the expression stands, and notes there what it requires.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from virmalab.errors import quoted, suggestion
from virmalab.language.expr import (
    HORIZON,
    INFINITY,
    LARGE,
    ONE,
    STEP,
    ZERO,
    Expr,
    const,
    equals,
    op,
    param,
    parts,
    ref,
)
from virmalab.language.laws import LAWS, PROCESSES, Argument
from virmalab.language.syntax import Call, Items, Name, Number, Operation, Quoted, Syntax, walk
from virmalab.language.units import UNIT_NAMES, length_of, meant_by
from virmalab.network.comparisons import compared
from virmalab.network.nodes import BELIEF, TIME, TRUTH, UNMEASURED, Indicator, Node
from virmalab.network.requirements import Rule, undefined_where_broken
from virmalab.network.scope import Entry, Scope


class Typed(NamedTuple):
    """A value, with its states if it has any: `TRUTH` itself for a condition."""

    expr: Expr
    states: tuple[str, ...] | None = None
    is_list: bool = False

    @property
    def has_names(self) -> bool:
        return self.states is not None and self.states is not TRUTH


NEVER = op("never")

_COMPONENTS = ("component", "context")
_NOISE = {"mean": Argument("finite", default=0), "sigma": Argument("nonnegative")}
_CONSTANTS = {
    "true": Typed(ONE, TRUTH),
    "false": Typed(ZERO, TRUTH),
    "step": Typed(STEP),
    "horizon": Typed(HORIZON),
    "never": Typed(INFINITY),
}
_ARITHMETIC: Mapping[str, Callable[..., Expr]] = {
    "+": partial(op, "add"),
    "-": Expr.__neg__,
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
            return _called(scope, syntax)
        case Operation(operator, operands):
            return _operated(scope, operator, operands)
    scope.fail(f'"{syntax.text}" is a state, so compare a node with it: `node == "{syntax.text}"`')


def number(scope: Scope, syntax: Syntax) -> Expr:
    return _as_number(scope, typed(scope, syntax), syntax)


def checked_number(scope: Scope, syntax: Syntax) -> Expr:
    """A number to take the mean of. Where the system breaks one of its requirements, it is not a number."""
    apart = replace(scope.usage, requirements=[])
    value = number(replace(scope, usage=apart), syntax)
    scope.usage.requirements += [needed for needed in apart.requirements if not needed.value.refs]
    return undefined_where_broken(value, apart.on_states)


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
        scope.need("ageing" if known_early else "decision", f"the {entry.kind} `{name}`")
    meaning = scope.names.meaning(entry.name, scope.stage if entry.kind == "variable" else "decision")
    scope.take_on(meaning.requirements)
    subject = meaning.subject
    if term and not (isinstance(subject, Indicator) and term in subject.terms):
        scope.fail(f"`{name}` has no term `{term}`; {suggestion(term, getattr(subject, 'terms', ()))}")
    if isinstance(subject, Expr):
        is_list = subject.op == "list" or (subject.op == "param" and _is_list(scope, subject))
        return Typed(param(name), is_list=is_list)
    scope.usage.reads.add(entry.name)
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
    requirements = scope.usage.requirements
    for operand in operands:
        known = len(requirements)
        holds = condition(scope, operand)
        if len(requirements) > known:
            before = op(operator, *read)
            undecided = before if operator == "and" else op("not", before)
            requirements[known:] = [
                replace(needed, guard=op("and", needed.guard, undecided)) for needed in requirements[known:]
            ]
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


def arguments(
    scope: Scope, call: Call, names: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Syntax]:
    """The arguments of a call by name, in the order of `names`."""
    if len(call.positional) > len(names):
        scope.fail(f"`{call.function}` takes {quoted(names) or 'nothing'}, not {len(call.positional)} values")
    given = dict(zip(names, call.positional, strict=False))
    for name, value in call.named:
        if name not in names:
            scope.fail(f"`{call.function}` has no argument `{name}`; {suggestion(name, names)}")
        if name in given:
            scope.fail(f"`{call.function}` is given `{name}` twice")
        given[name] = value
    if missing := [name for name in names if name not in given and name not in optional]:
        scope.fail(f"`{call.function}` needs {quoted(missing)}")
    return {name: given[name] for name in names if name in given}


def _called(scope: Scope, call: Call) -> Typed:
    if scope.measure and (measure := scope.measure(scope, call)) is not None:
        return Typed(measure)
    if call.function in FUNCTIONS:
        return FUNCTIONS[call.function](scope, call)
    if call.function in LAWS:
        scope.fail(f"`{call.function}(...)` is a law: it belongs under `sojourn` or `hazard`")
    scope.fail(f"unknown function `{call.function}`; {suggestion(call.function, FUNCTIONS)}")


def _mathematical(scope: Scope, call: Call) -> Typed:
    value = number(scope, arguments(scope, call, ("x",))["x"])
    if call.function == "ceil":
        return Typed(-op("floor", -value))
    return Typed(op(call.function, value))


def _aggregate(scope: Scope, call: Call) -> Typed:
    if call.named or not call.positional:
        scope.fail(f"`{call.function}` takes one or more values, without names")
    read = condition if call.function in ("count", "any", "all") else number
    # Beside other arguments, a copy's own partners keep their meaning: min(since(service), since(renew)).
    outer = scope if len(call.positional) > 1 else replace(scope, copy=None)
    values = [read(inner, part) for part in call.positional for inner in _over_copies(outer, part) or [scope]]
    operator = {"count": "add", "sum": "add", "any": "or", "all": "and"}.get(call.function, call.function)
    return Typed(op(operator, *values), TRUTH if operator in ("or", "and") else None)


def _over_copies(scope: Scope, syntax: Syntax) -> list[Scope]:
    """A scope for each copy of the families that an argument names, if it names any."""
    # By identity: the same name may stand both inside an inner call and outside it.
    inside_calls = {
        id(inner)
        for part in walk(syntax)
        if isinstance(part, Call) and FUNCTIONS.get(part.function) is _aggregate and len(part.positional) == 1
        for inner in walk(part)
    }
    named = (part.text for part in walk(syntax) if isinstance(part, Name) and id(part) not in inside_calls)
    sizes = {len(scope.names.members(name, scope.copy)) for name in named} - {1}
    if len(sizes) > 1:
        scope.fail("this argument mixes declarations with different numbers of copies; split it")
    return [replace(scope, copy=(copy, size)) for size in sizes for copy in range(1, size + 1)]


def _subject(scope: Scope, call: Call, kinds: tuple[str, ...]) -> Entry:
    """The node whose name is a function's one argument."""
    name = arguments(scope, call, ("node",))["node"]
    entry = scope.entry(name.text) if isinstance(name, Name) else None
    if entry is None or entry.kind not in kinds:
        wrong = f", and `{entry.name}` is declared under `{entry.keys[0]}`" if entry else ""
        scope.fail(f"`{call.function}` takes the name of one {' or '.join(kinds)}{wrong}")
    return entry


def _age_or_origin(scope: Scope, call: Call) -> Typed:
    scope.need("ageing", f"`{call.function}(...)`")
    name = _subject(scope, call, _COMPONENTS).name
    scope.usage.reads.add(name)
    return Typed(
        ref(call.function, name), scope.names.node(name).states if call.function == "origin" else None
    )


def _done(scope: Scope, call: Call) -> Typed:
    scope.need("decision", "`done(...)`")
    node = scope.names.node(_subject(scope, call, ("inspection", "action")).name)
    scope.usage.reads.add(node.name)
    scope.take_on(scope.names.meaning(node.name).requirements)
    assert node.happens is not None
    return Typed(node.happens, TRUTH)


def _since(scope: Scope, call: Call) -> Typed:
    scope.need("decision", "`since(...)`")
    name = _subject(scope, call, ("action", "inspection")).name
    scope.usage.reads_previous.add(name)
    happens = scope.names.happens_unless_circular(name)
    # What follows the calendar alone needs no clock, which would couple everything that reads it.
    if happens is not None and happens.refs <= {TIME}:
        return Typed(op("since", TIME, STEP, happens))
    return Typed(ref("since", name))


def _prev(scope: Scope, call: Call) -> Typed:
    scope.need("decision", "`prev(...)`")
    entry = _subject(scope, call, (*_COMPONENTS, "variable", "inspection", "action"))
    scope.usage.reads_previous.add(entry.name)
    scope.names.note_previous(entry.name, scope.location)
    # The node may be the one being defined, so its states come from its declaration.
    states = _declared_states(scope, entry)
    previous = ref("prev", entry.name)
    return Typed(equals(previous, 1) if states is TRUTH else previous, states)


def _declared_states(scope: Scope, entry: Entry) -> tuple[str, ...]:
    states = getattr(entry.body, "states", None)
    if entry.kind != "inspection":
        return TRUTH if states is None else tuple(states)
    if states is None:
        read = scope.names.members(entry.body.of.strip(), entry.copy)[0]
        declared = scope.names.entries.get(read)
        states = _declared_states(scope, declared) if declared and declared.kind != "inspection" else TRUTH
    return (*states, UNMEASURED)


def _every(scope: Scope, call: Call) -> Typed:
    given = arguments(scope, call, ("period", "first"), optional=("first",))
    first = number(scope, given["first"]) if "first" in given else None
    if first is not None:
        scope.require("nonnegative", first, "the first date")

    def calendar(period: Expr) -> Expr:
        if period.op == "if" and period.refs and period.size < LARGE:
            return op("if", period.args[0], calendar(period.args[1]), calendar(period.args[2]))
        if period.refs or (first is not None and first.refs):
            scope.fail(
                "`every` takes parameters; for a period that follows the system, write since(X) >= period"
            )
        return op("every", scope.time, STEP, period, period if first is None else first)

    return Typed(calendar(scope.require("period", number(scope, given["period"]), "the period")), TRUTH)


def _at(scope: Scope, call: Call) -> Typed:
    if len(call.positional) > 1 and not call.named:
        dates = op("list", *(number(scope, date) for date in call.positional))
    else:
        dates = listing(scope, arguments(scope, call, ("dates",))["dates"])
    if dates.refs:
        scope.fail("`at` takes dates that read parameters only")
    return Typed(op("at", scope.time, STEP, scope.require("nonnegative", dates, "a date")), TRUTH)


def _hazard_rate(scope: Scope, call: Call) -> Typed:
    given = arguments(scope, call, ("law", "age"))
    lifetime = law(scope, given["law"])
    if any(part.op in ("fixed", "table") for part in parts([lifetime])):
        scope.fail("`fixed` and `table` have no hazard rate; use them under `sojourn` or `hazard`")
    return Typed(op("hazard_rate", lifetime, number(scope, given["age"]), STEP))


def _belief(scope: Scope, call: Call) -> Typed:
    if not scope.decides:
        scope.fail(f"`{call.function}(...)` can be used only in the `when` of an action or an inspection")
    names = {"expected": ("x",), "risk": ("within",), "residual_life": ()}[call.function]
    values = [number(replace(scope, decides=False), part) for part in arguments(scope, call, names).values()]
    if call.function != "expected" and "failure" not in scope.names.document.data:
        scope.fail(f"`{call.function}(...)` needs the model to have a `failure`")
    if call.function == "risk":
        scope.require("nonnegative", values[0], "`within`")
    # Two decisions of one slice know different things, so their beliefs must not be the same expression.
    holder = ref("belief", f"{scope.keys[1]} {scope.copy}")
    return Typed(op(call.function, BELIEF, holder, *values))


FUNCTIONS: Mapping[str, Callable[[Scope, Call], Typed]] = {
    **dict.fromkeys(("abs", "floor", "ceil", "exp", "log", "sqrt"), _mathematical),
    **dict.fromkeys(("count", "sum", "any", "all", "min", "max"), _aggregate),
    **dict.fromkeys(("age", "origin"), _age_or_origin),
    **dict.fromkeys(("expected", "risk", "residual_life"), _belief),
    "done": _done,
    "since": _since,
    "prev": _prev,
    "every": _every,
    "at": _at,
    "hazard_rate": _hazard_rate,
}


def law(scope: Scope, syntax: Syntax) -> Expr:
    match syntax:
        case Operation("if"):
            return branched(scope, syntax, law)
        case Name("never"):
            return NEVER
        case Call("exponential"):
            return _exponential(scope, syntax)
        case Call("fixed"):
            duration = number(scope, arguments(scope, syntax, ("duration",))["duration"])
            return op("fixed", scope.require("period", duration, "the duration"))
        case Call("table"):
            chances = listing(scope, arguments(scope, syntax, ("probabilities",))["probabilities"])
            scope.require("probability", chances, "a probability of the table")
            scope.require("one", op("list_sum", chances), "the probabilities of the table")
            return op("table", chances)
        case Call("mixture"):
            return _mixture(scope, syntax)
        case Call(name) if name in LAWS:
            return op(name, *_by_name(scope, syntax, LAWS[name].arguments))
        case Call(name):
            scope.fail(
                f"unknown law `{name}`; {suggestion(name, [*LAWS, 'fixed', 'mixture', 'table', 'never'])}"
            )
    scope.fail("expected a law here, such as weibull(shape=2, scale=30) or fixed(5)")


def growth(scope: Scope, syntax: Syntax) -> Expr:
    match syntax:
        case Operation("if"):
            return branched(scope, syntax, growth)
        case Call("per_step"):
            amount = law(scope, arguments(scope, syntax, ("law",))["law"])
            scope.names.remarks.per_step.append((scope.location, amount.params))
            return op("per_step", amount)
        case Call(name) if name in PROCESSES:
            return op(name, *_by_name(scope, syntax, PROCESSES[name].arguments))
        case Call(name):
            scope.fail(f"unknown growth `{name}`; {suggestion(name, [*PROCESSES, 'per_step'])}")
    scope.fail("expected a growth here, such as flow(1) or gamma_process(shape=1, rate=2)")


def noise(scope: Scope, syntax: Syntax) -> list[Expr]:
    """The mean and the standard deviation of a reading's error."""
    if not (isinstance(syntax, Call) and syntax.function == "normal"):
        scope.fail("expected normal(mean=..., sigma=...) here")
    return _by_name(scope, syntax, _NOISE)


def _by_name(scope: Scope, call: Call, declared: Mapping[str, Argument]) -> list[Expr]:
    defaults = {name: default for name, (*_, default) in declared.items() if default is not None}
    # Authors disagree on the order of shape and scale, so an order is never assumed.
    if call.positional and len(declared) > 1:
        needed = ", ".join(f"{name}=..." for name in declared if name not in defaults)
        scope.fail(f"`{call.function}` takes its arguments by name: {call.function}({needed})")
    given = arguments(scope, call, list(declared), optional=list(defaults))
    return [
        scope.require(argument.domain, number(scope, given[name]), f"`{name}` of `{call.function}`")
        if name in given
        else const(defaults[name])
        for name, argument in declared.items()
    ]


def _exponential(scope: Scope, call: Call) -> Expr:
    given = arguments(scope, call, ("rate", "mean"), optional=("rate", "mean"))
    if call.positional or len(given) != 1:
        scope.fail("write exponential(rate=...) or exponential(mean=...)")
    if "rate" in given:
        return op("exponential", *_by_name(scope, call, LAWS["exponential"].arguments))
    mean = scope.require("period", number(scope, given["mean"]), "`mean` of `exponential`")
    return op("exponential", op("div", ONE, mean))


def _mixture(scope: Scope, call: Call) -> Expr:
    pairs = [part.items for part in call.positional if isinstance(part, Items) and len(part.items) == 2]
    if call.named or not pairs or len(pairs) < len(call.positional):
        scope.fail("write mixture((weight, law), (weight, law), ...)")
    weights = {
        index: scope.require("probability", number(scope, weight), "a weight of the mixture")
        for index, (weight, _) in enumerate(pairs)
        if weight != Name("rest")
    }
    if len(weights) < len(pairs) - 1:
        scope.fail("only one weight can be `rest`")
    rule: Rule = "one" if len(weights) == len(pairs) else "at_most_one"
    scope.require(rule, op("add", *weights.values()), "the weights of the mixture")
    rest = op("rest", *weights.values())
    weighted = ((weights.get(index, rest), law(scope, part)) for index, (_, part) in enumerate(pairs))
    return op("mixture", *(member for pair in weighted for member in pair))
