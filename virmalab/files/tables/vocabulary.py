"""What the cells of a column of states or events may say, in the model's words or in the user's own."""

from collections.abc import Iterable, Mapping, Sequence

from virmalab.errors import VirmalabError, quoted, suggestion
from virmalab.files.tables.cells import Cell, Unreadable, cell_text, says_nothing
from virmalab.files.tables.numbers import parse_number
from virmalab.files.tables.words import NO, YES, fold, shown

Words = Mapping[str, str | int | Iterable[str | int]]
"""For a state or an event, the words that a table has for it: `{"ok": ["RAS", "bon"], "failed": "HS"}`."""

_Places = tuple[int, ...]
_TRUTH_NAMES = ("yes", "no", "true", "false")


class Vocabulary:
    """Finds a cell among some labels: by the user's words, as written, by meaning, then as yes or no."""

    def __init__(self, labels: Sequence[str], synonyms: Mapping[str, Sequence[str]] | None = None) -> None:
        self.labels = list(labels)
        self.taught: dict[float | str, _Places] = {}
        """The labels that each of the user's words stands for, by its meaning."""
        self._places: dict[float | str | None, set[int]] = {}
        truths: dict[bool | None, set[int]] = {True: set(), False: set(), None: set()}
        for place, label in enumerate(labels):
            for word in (label, *(synonyms or {}).get(label, ())):
                self._places.setdefault(_meaning(word), set()).add(place)
                truths[_truth(word)].add(place)
        is_yes_or_no = len(truths[True]) == len(truths[False]) == 1
        self._truths = {truth: truths[truth].pop() for truth in (True, False)} if is_yes_or_no else {}
        self._guesses_truth = True

    def places(self, cell: Cell) -> _Places:
        """The labels that a cell holds: none for a blank, and several for `worn|critical`."""
        if cell is None:
            return ()
        text = cell_text(cell)
        if (taught := self.taught.get(_meaning(text))) is not None:
            return taught
        if isinstance(cell, str) and text in self.labels:
            return (self.labels.index(text),)
        if "|" in text:
            parts = (part.strip() or None for part in text.split("|"))
            return tuple(sorted({place for part in parts for place in self.places(part)}))
        alike = self._alike(text, as_truth=self._guesses_truth)
        if len(alike) > 1:
            raise Unreadable(
                f"`{shown(text)}` could be any of {self._named(alike)}; write it exactly, as text"
            )
        if not alike and not says_nothing(text):
            word = shown(text)
            option = f'"NAME={word}"' if " " in word else f"NAME={word}"
            raise Unreadable(
                f"`{word}` is not one of {quoted(self.labels)}; correct it, or say which it means with "
                f"--word {option}"
            )
        return alike

    def learn(self, name: str, word: str) -> bool:
        """Read `word` as `name`, if that is a label, a set of labels or a blank. Tell whether it is."""
        parts = [name] if name in self.labels else [part.strip() for part in name.split("|")]
        each = [self._label(part) for part in parts]
        if not (all(len(places) == 1 for places in each) or says_nothing(name)):
            return False
        places = tuple(sorted({place for own in each for place in own}))
        if (earlier := self.taught.setdefault(_meaning(word), places)) != places:
            raise VirmalabError(
                f"--word gives `{word}` two meanings in one column, {self._named(earlier) or 'a blank'} and "
                f"`{name}`; if they are for different nodes, write NODE.STATE={word}"
            )
        # Where 0 is said to be a failure, 1 cannot go on being one too.
        if self._truths and (truth := _truth(word)) is not None and places != (self._truths[truth],):
            self._guesses_truth = False
        return True

    def _label(self, name: str) -> _Places:
        if name in self.labels:
            return (self.labels.index(name),)
        # The state `1` of one node is not the `yes` of another.
        return self._alike(name, as_truth=fold(name) in _TRUTH_NAMES)

    def _alike(self, text: str, *, as_truth: bool) -> _Places:
        if places := self._places.get(_meaning(text)):
            return tuple(sorted(places))
        truth = _truth(text)
        return (self._truths[truth],) if as_truth and truth in self._truths else ()

    def _named(self, places: _Places) -> str:
        return quoted(self.labels[place] for place in places)


def teach(vocabularies: Mapping[str, Vocabulary], words: Words) -> None:
    """Give each word to every column that has its label, or to one column if it is named: `rail.ok`."""
    for key, own in words.items():
        name = cell_text(key)
        for word in own if isinstance(own, Iterable) and not isinstance(own, str) else [own]:
            learnt = [
                vocabulary.learn(name.removeprefix(f"{column}."), cell_text(word))
                for column, vocabulary in vocabularies.items()
            ]
            if not any(learnt):
                labels = dict.fromkeys(label for known in vocabularies.values() for label in known.labels)
                swapped = f' (the name comes first: --word "{word}={name}")' if word in labels else ""
                raise VirmalabError(
                    f"--word: no column that is read can hold `{name}`; {suggestion(name, labels)}{swapped}"
                )


def _meaning(text: str) -> float | str:
    """What stays of a label when its spelling is set aside: `1,0` is 1, and `Usé` is `use`."""
    number = parse_number(text.replace(",", "."), "point")
    return fold(text) if number is None else number


def _truth(text: str) -> bool | None:
    meaning = _meaning(text)
    word = meaning if isinstance(meaning, str) else cell_text(meaning)
    return True if word in YES else False if word in NO else None
