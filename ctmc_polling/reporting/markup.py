"""Pieces of HTML. Whatever is not `Html` is text, and is escaped on its way in."""

import html
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TypeVar

from ctmc_polling.results.tables import printable

Column = TypeVar("Column")


class Html(str):
    """Markup that this package has made."""

    __slots__ = ()


def joined(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else _escaped(part) for part in parts))


def _escaped(words: str) -> str:
    return html.escape("\u00a0".join(map(printable, words.split("\u00a0"))))


def tag(name: str, *parts: str, **attributes: object) -> Html:
    """`kind` stands for the attribute class. One that is false is left out."""
    listed = "".join(
        f' {"class" if key == "kind" else key}="{_escaped(str(value))}"' for key, value in attributes.items() if value
    )
    return Html(f"<{name}{listed}>{joined(parts)}</{name}>")


def section(title: str, *parts: str) -> Html:
    return Html(tag("section", tag("h2", title), *parts) + "\n")


def bullets(lines: Iterable[str]) -> Html:
    items = [tag("li", line) for line in lines]
    return tag("ul", *items) if items else Html()


def definitions(pairs: Iterable[tuple[str, str]]) -> Html:
    items = [tag("div", tag("dt", term), tag("dd", meaning)) for term, meaning in pairs]
    return tag("dl", *items) if items else Html()


def table(
    header: Sequence[str], rows: Iterable[Sequence[str]], kind: str, totals: Iterable[Sequence[str]] = ()
) -> Html:
    """The first cell of each row names it. On paper the header comes again on each page."""

    def line(cells: Sequence[str], kind: str = "") -> Html:
        return tag("tr", tag("th", cells[0], scope="row"), *(tag("td", cell) for cell in cells[1:]), kind=kind)

    head = tag("thead", tag("tr", *(tag("th", cell, scope="col") for cell in header)))
    body = tag("tbody", *map(line, rows), *(line(cells, "total") for cells in totals))
    return tag("div", tag("table", head, body, kind=kind), kind="wide")


def sentence(words: str) -> str:
    return words[:1].upper() + words[1:]


def blocks(columns: Sequence[Column], most: int) -> list[Sequence[Column]]:
    """For tables that fit on a page: as few as can be, and about equally wide."""
    count = math.ceil(len(columns) / most)
    ends = [math.ceil(len(columns) * block / count) for block in range(count)]
    return [columns[start:end] for start, end in itertools.pairwise([*ends, len(columns)])]


def listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))
