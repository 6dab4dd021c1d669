"""Which parameters bear on a model, and which of them is the price of an inspection."""

from collections.abc import Iterable

from virmalab.errors import VirmalabError, quoted, suggestion
from virmalab.language.expr import Expr, ref
from virmalab.model import Compiled
from virmalab.studies.parameters import single_numbers


def behaviour(model: Compiled) -> list[Expr]:
    """All that decides what happens, as opposed to what it costs."""
    network = model.network
    sources = [ref("state", name) for name in network.components]
    sources += [ref("level", name) for name in network.levels]
    return [
        *(node.value for node in network.nodes.values()),
        *(expr for source in sources for expr in network.definition(source)),
        *(expr for draw in network.draws.values() for expr in draw.exprs),
        *(expr for own in network.components.values() for expr in (*own.start, *sum(own.start_ages, ()))),
        *(level.start for level in network.levels.values()),
        *([network.failure] if network.failure else []),
    ]


def parameters_read(model: Compiled, exprs: Iterable[Expr]) -> set[str]:
    """With those from which they are derived."""
    found = {"step", "horizon"}.union(*(expr.params for expr in exprs))
    for name, definition in reversed(list(model.case.definitions.items())):
        found |= definition.params if name in found else set()
    return found


def find_price(
    having: Compiled, lacking: Compiled, name: str | None, varied: Iterable[str], settings: Iterable[str]
) -> str | None:
    """The one named, if it is a price; or else the one that is paid only with the inspection."""

    def paid(model: Compiled) -> set[str]:
        return parameters_read(model, (own.value for own in model.network.indicators.values()))

    only_paid = paid(having) - parameters_read(having, behaviour(having)) - {*varied}
    costs = [own for own in single_numbers(having) if own in only_paid]
    if name is None:
        waived = {cost for cost in costs if cost in settings and not lacking.case.values[cost]}
        own = [cost for cost in costs if cost in waived or cost not in paid(lacking)]
        if len(own) > 1:
            raise VirmalabError(f"{quoted(own)} are paid only with the inspection; choose one with --price")
        return own[0] if own else None
    if name not in costs:
        problem = "a price is a parameter that only the indicators read, and that is not searched"
        raise VirmalabError(f"{problem}, unlike `{name}`; {suggestion(str(name), costs)}")
    if name in paid(lacking) and name not in settings:
        advice = f"give the inspection a price of its own, or add --without {name}=0"
        raise VirmalabError(f"`{name}` is still paid without the inspection; {advice}")
    return name
