"""What the words around the numbers say: a unit, a direction, a total, or a queue's name with a slip."""

import difflib
import re
from collections.abc import Iterable, Iterator

from ctmc_polling.model.io.sheets import cells
from ctmc_polling.model.units.names import unit_length

LONGEST_LABEL = 200  # characters that are looked at
LIKENESS = 0.75  # of two words, from which one may be the other with a wrong letter

SUMMARY = re.compile(
    r" *\b(?:(?:grand |sub-? ?)?total[es]?|sum|(?P<mean>average|avg|mean|mittelwert)|(?:gesamt|zwischen)?summe|gesamt"
    r"|totaal|somme|suma)\b\W*",
    re.IGNORECASE,
)
_STEMS = ("tota", "sum", "average", "avg", "mean", "mittelwert", "gesamt", "somme")  # one is in each of those

_UNIT = r"([^\W\d_]+)\.?"
_ENDED = r"(?= ?(?:$|[,;:/)\]]|per ))"
_IN_TITLE = [
    rf"[(\[] ?{_UNIT}{_ENDED}",
    rf"\b(?:in|en) (?!second\b|week\b|day\b){_UNIT}(?!\w| \d)",
    rf"\b(?:units?|times?|set-?ups?|changeovers?)[ ,:=/-]+(?!week\b|day\b){_UNIT}{_ENDED}",
]
# "Min" alone is a minimum, and "Line D" and "Orders per day" hold no time.
_IN_HEADING = [
    *_IN_TITLE,
    r"(?<![\d-] )(?<![^\W_])([^\W\d_]{2,}s|minuten|stunden|sekunden)(?![^\W_])",
    r"(?<!per)[ _/]((?-i:[hsd]|ms)|min|sec|hr)\.?$|^(min|sec) ?(?:/|per )",
]
_IN_RATE = [rf"(?:(?<![a-z])(?:per|pro)[ _]|/ ?){_UNIT}", r"(hourly|daily|weekly)"]
_OTHER_SPELLINGS = {
    "sek|sekunden?|secondes|segundos": "s",
    "minut(en|os|i)": "min",
    "hourly|stunden?|heures?|horas?": "h",
    "daily|tag(en?)?": "d",
    "weekly|wochen?": "wk",
}

_WAYS = re.compile(
    r"\b(?:(?P<F>from|prev|previous|preceding|predecessor|before|current|old|origin|von|vorher|vorgänger|van|de|desde)"
    r"|(?P<T>to|next|following|successor|after|new|destination|nach|zu|auf|nachher|nachfolger|naar|à|vers|hasta|hacia)"
    r"|(?P<A>col|cols|columns?|top|across|horizontal|spalten?)|(?P<D>rows?|side|down|vertical|zeilen?))\b"
    r"|(?P<a>[→⇒⇨⟶➔➜➡►▶>])|(?P<d>[↓⇓⇩⬇▼])"
)
# In the letters of `ways`: no direction at all, From before To, or each beside its own axis.
_FROM_SIDE = re.compile("[AD]*|FD?(TA?)?|DF(A?T)?|TA(FD?)?|AT(DF)?")


def summaries(column: list[str], first: int = 0) -> dict[int, str]:
    """The cells that have a word such as Total, by their rows."""
    joined = " ".join(column).lower()  # a few searches are far quicker than one for each cell
    if not any(stem in joined for stem in _STEMS):
        return {}
    found = {cell: cells.text(cell) for cell in set(column) if SUMMARY.search(cell[:LONGEST_LABEL])}
    return {row: found[cell] for row, cell in enumerate(column, first) if cell in found}


def resembles(text: str, name: str) -> bool:
    """Whether it is the name with other marks, with more words, or with a slip in a word. A total is not."""
    given, words = (
        re.findall(r"[^\W_]+", re.sub(r"\x1b\[[0-9;]*m", "", each[:LONGEST_LABEL]).casefold()) for each in (text, name)
    )
    if not words or SUMMARY.search(text[:LONGEST_LABEL]):
        return False
    if "".join(given) == "".join(words) or f" {' '.join(words)} " in f" {' '.join(given)} ":
        return True
    return len(given) == len(words) and all(
        one == other or ((one + other).isalpha() and difflib.SequenceMatcher(None, one, other).ratio() >= LIKENESS)
        for one, other in zip(given, words, strict=True)
    )


def units(labels: Iterable[object], is_rate: bool, is_title: bool = False) -> Iterator[tuple[str, int]]:
    """Each unit of time that they name, with its length."""
    for label in labels:
        for pattern in _IN_RATE if is_rate else _IN_TITLE if is_title else _IN_HEADING:
            for found in re.finditer(pattern, cells.text(label)[:LONGEST_LABEL], re.IGNORECASE):
                word = found[found.lastindex or 0]
                known = (unit for other, unit in _OTHER_SPELLINGS.items() if re.fullmatch(other, word.lower()))
                if word != "US" and (length := unit_length(next(known, word))):
                    yield word, length


def ways(label: object) -> str:
    """A letter for each word or arrow that means From, To, Across or Down. One such word in a sentence says nothing."""
    text = cells.folded(label)[:LONGEST_LABEL].replace("_", " ")
    found = "".join(str(way.lastgroup) for way in _WAYS.finditer(text))
    if found == "FaT" and not re.search(r"[→>] ?[/\\|,]", text):  # this arrow only joins the two words
        return "FT"
    return "" if len(found) == 1 and len(re.sub(r"[(\[].*", "", text).split()) > 2 else found.upper()


def is_from_side(found: str) -> bool:
    """Whether those `ways` agree with a changeover from the row to the column."""
    return bool(_FROM_SIDE.fullmatch(found))
