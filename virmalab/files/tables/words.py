"""Words as people type them: headings, yes and no, and the ways to say nothing, in English and French."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from virmalab.language.units import SPELLINGS

_JOINERS = re.compile(r"[\s_'’]+|(?<=[^\W\d])[-.](?=[^\W\d])")
_BRACKETED = re.compile(r"(.+?) ?[(\[](?:en |in )?([^()\[\]]*)[)\]]")
_LONGEST_SHOWN, _LONGEST_HEADING = 60, 200


def _listed(words: str) -> frozenset[str]:
    return frozenset(word.strip() for word in words.split(","))


YES = _listed("yes, y, oui, o, true, vrai, x, 1")
NO = _listed("no, n, non, false, faux, 0")
NOTHING = _listed("na, n/a, nan, nat, null, -, –, —")

_UNITS = {
    **{unit: frozenset(words) for unit, words in SPELLINGS.items()},
    "km": _listed("km, kms, kilometre, kilometres, kilometer, kilometers, kilometrage"),
    "mile": _listed("mile, miles, mileage"),
    "cycle": _listed("cycle, cycles"),
}
_UNITS_AS_HEADINGS = _listed(
    "hours, days, weeks, months, years, heures, jours, semaines, ans, annees, "
    "kilometres, kilometers, kilometrage, miles, mileage, cycles"
)
_UNITS_AS_ENDINGS = _UNITS_AS_HEADINGS | _listed("mois, hrs, yrs, km, kms")
"""Alone, `mois` may be a month of the calendar and `km` a place on the line, so they are no synonyms of `time`."""

SYNONYMS: Mapping[str, frozenset[str]] = {
    "unit": _listed(
        "unite, id, unit id, asset, equipment, equipement, system, systeme, identifiant, materiel"
    ),
    "time": _listed("temps, age, duration, duree, lifetime, duree de vie") | _UNITS_AS_HEADINGS,
    "date": _listed("inspection date, date d inspection, date de visite, date visite"),
    "installed": _listed(
        "installation, installation date, install date, date d installation, installe, installe le, "
        "mise en service, date de mise en service, pose, date de pose, date de montage"
    ),
    "exact": _listed("exacte, date exacte"),
    "event": _listed("evenement, status, statut, failed, failure, defaillance, defaillant, panne"),
    "left": _listed("gauche, lower, borne inferieure, borne inf"),
    "right": _listed("droite, upper, borne superieure, borne sup"),
    "entry": _listed("entree, entry age, age d entree, age a l entree"),
    "count": _listed("nombre, nb, effectif, quantity, quantite"),
    "group": _listed("groupe"),
    "value": _listed("valeur, wear, usure, measurement, mesure"),
}
"""Other headings for the columns that commands look for, in folded form."""


@lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """Text without its case, accents and stray spaces: `État_du  Rail ` gives `etat du rail`."""
    letters = unicodedata.normalize("NFKD", text).casefold().replace("œ", "oe").replace("æ", "ae")
    bare = "".join(letter for letter in letters if unicodedata.category(letter) not in ("Mn", "Cf"))
    return _JOINERS.sub(" ", bare).strip()


class Heading(NamedTuple):
    """`Durée (j)` is folded as `duree (j)`, with the stem `duree` and the unit `day`."""

    text: str
    folded: str
    stem: str
    unit: str | None

    def likeness(self, name: str) -> int:
        """How well it stands for a name, from 0 (not at all) to 4 (letter for letter)."""
        if self.text == name:
            return 4
        if self.folded == fold(name):
            return 3
        return 2 if self.stem == fold(name) else int(self.stem in SYNONYMS.get(name, ()))


def read_heading(text: str) -> Heading:
    folded = fold(text[:_LONGEST_HEADING])
    if bracketed := _BRACKETED.fullmatch(folded):
        return Heading(text, folded, bracketed[1], unit_named(bracketed[2]))
    stem, _, last = folded.rpartition(" ")
    if last in _UNITS_AS_ENDINGS:
        return Heading(text, folded, stem.removesuffix(" en").removesuffix(" in") or last, unit_named(last))
    return Heading(text, folded, folded, None)


def unit_named(word: str) -> str:
    """`day` for `Jours`, and any word that is not known as it is, folded."""
    return next((unit for unit, words in _UNITS.items() if fold(word) in words), fold(word))


def shown(cell: object) -> str:
    """A cell as a message quotes it: on one line, and cut short."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(cell)[: _LONGEST_SHOWN + 1])
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}…"
