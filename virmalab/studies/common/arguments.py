"""The forms that the arguments of every study may take."""

from collections.abc import Iterable
from numbers import Integral

from virmalab.errors import VirmalabError


def listed(texts: str | Iterable[str] | None) -> list[str]:
    """None, one text or several, as a list without repeats."""
    if texts is None:
        return []
    several = list(texts) if isinstance(texts, Iterable) and not isinstance(texts, str) else [texts]
    for text in several:
        if not isinstance(text, str):
            raise VirmalabError(f"expected a name or an expression, as text, not {text!r}")
    return list(dict.fromkeys(several))


def listed_names(names: str | Iterable[str] | None) -> list[str]:
    """The same for names, which may also be written `"a,b"`."""
    stripped = (name.strip() for name in listed(names.split(",") if isinstance(names, str) else names))
    return listed(filter(None, stripped))


def whole_number(name: str, value: object, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise VirmalabError(f"`{name}` must be a whole number, {least} or more, not {value!r}")
    return int(value)
