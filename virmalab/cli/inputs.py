"""From the text of arguments to what the studies take."""

import virmalab as vl


def open_model(name: str, settings: list[str] | None) -> "vl.Model":
    return vl.load(name).with_parameters(**pairs(settings, "--set"))


def pairs(texts: list[str] | None, option: str) -> dict[str, str]:
    """The NAME=VALUE arguments of a repeatable option."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise vl.VirmalabError(f"{option} takes NAME=VALUE, not `{text}`")
        if name in found:
            raise vl.VirmalabError(f"{option} names `{name}` twice")
        found[name] = value
    return found


def names(texts: list[str] | None) -> list[str] | None:
    """The names in `--option a,b --option c`, or None if the option was not given."""
    return [name.strip() for name in ",".join(texts).split(",") if name.strip()] if texts else None


def own_words(texts: list[str] | None) -> dict[str, list[str]]:
    """The arguments of `--word`, in which one name may have several words."""
    words: dict[str, list[str]] = {}
    for text in texts or ():
        for name, word in pairs([text], "--word").items():
            words.setdefault(name, []).append(word)
    return words
