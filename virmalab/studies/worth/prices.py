"""Which parameter is the price of an inspection."""

from collections.abc import Collection, Sequence

from virmalab.errors import VirmalabError, quoted, suggestion
from virmalab.model import Compiled
from virmalab.studies.common.bearing import behaviour, parameters_read
from virmalab.studies.common.parameters import single_numbers


def read_by(variants: Sequence[Compiled], texts: Sequence[str]) -> set[str]:
    """The parameters that some measures read themselves, in any of the variants of a model."""
    read = (parameters_read(own.case, [own.measure(text).expr for text in texts]) for own in variants)
    return set().union(*read)


def steering(variants: Sequence[Compiled]) -> set[str]:
    """The parameters that decide what happens, in any of them."""
    return set().union(*(parameters_read(own.case, behaviour(own.network)) for own in variants))


def find_price(
    having: Sequence[Compiled],
    lacking: Sequence[Compiled],
    objective: str,
    name: str | None,
    varied: Collection[str],
    settings: Collection[str],
) -> str | None:
    """The one named, if it is a price; or else the one that is paid only with the inspection."""
    only_paid, still_paid = read_by(having, [objective]) - steering(having), read_by(lacking, [objective])
    costs = [own for own in single_numbers(having[0]) if own in only_paid and own not in varied]
    if name is None:
        waived = {cost for cost in costs if cost in settings and not lacking[0].case.values[cost]}
        own = [cost for cost in costs if cost in waived or cost not in still_paid]
        if len(own) > 1:
            raise VirmalabError(f"{quoted(own)} are paid only with the inspection; choose one with --price")
        return own[0] if own else None
    if name not in costs:
        problem = f"a price counts in `{objective}`, changes nothing that happens, and is not searched"
        raise VirmalabError(f"{problem}, unlike `{name}`; {suggestion(str(name), costs)}")
    if name in still_paid and name not in settings:
        advice = f"give the inspection a price of its own, or add --without {name}=0"
        raise VirmalabError(f"`{name}` is still paid without the inspection; {advice}")
    return name
