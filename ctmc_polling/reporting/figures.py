"""The tables of figures."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ctmc_polling.model.system import Model
from ctmc_polling.plot.queues import together
from ctmc_polling.reporting import digits
from ctmc_polling.reporting.markup import Html, blocks, section, table, tag
from ctmc_polling.reporting.readings import LOSSES, Line, Readings, percent
from ctmc_polling.results.labels import quantile_name, with_unit
from ctmc_polling.results.tabulating.totals import WHOLE

PAGE_WIDTH, LEAST_WIDTH = 78, 9  # in characters: of all numbers in a row on paper, and of a column with its heading


class _Heading(NamedTuple):
    column: str
    words: str
    is_share: bool = False


_DEMAND = (
    _Heading("load", "Load", True),
    _Heading("serving", "Share of the server's time", True),
    _Heading("throughput", "Throughput"),
    _Heading("mean_length", "Mean queue length"),
    _Heading("loss_probability", "Lost", True),
    _Heading("abandon_probability", "Give up", True),
)


def figures(found: Readings) -> Html:
    parts = [tag("h3", "Waits and sojourns" if "wait" in found.times else "Work in the queues")]
    parts += _tables(found, [heading for time in found.times for heading in _of_time(found, time)])
    level = percent(found.levels[-1])
    meaning = (
        f"The column {level}% has the time that {level}% of the customers do not exceed. A sojourn is the wait and the "
        "service together."
        if "wait" in found.times
        else f"Work is measured in the time that the server needs for it. For {level}% of the time, a queue holds no "
        f"more than the column {level}% shows."
    )
    queues = found.model.queues if isinstance(found.model, Model) else ()
    meaning += " The times include those of customers who give up." * any(queue.patience for queue in queues)
    meaning += " The times are those of one pass through a queue." * any(queue.routing for queue in queues)
    if any(len(equal) > 1 for equal in found.rows):
        meaning += " Queues in one row are equal, and the row holds for each of them. A bold row takes queues together."
    parts.append(tag("p", meaning, kind="note"))
    has_losses = any(_says_something(found, column) for column in LOSSES)
    if demand := list(_tables(found, [heading for heading in _DEMAND if _says_something(found, heading.column)])):
        parts += [tag("h3", "Load and losses" if has_losses else "Load"), *demand]
    if found.has("mean_length"):
        parts.append(
            tag(
                "p",
                "The length of a queue counts those in service. Throughput is the rate at which services end.",
                kind="note",
            )
        )
    return section("The figures", *parts)


def _of_time(found: Readings, time: str) -> Iterator[_Heading]:
    yield _Heading(f"mean_{time}", f"Mean {time}")
    for level in found.levels:
        yield _Heading(quantile_name(level, time), f"{time.capitalize()}, {percent(level)}%")
    if found.limit is not None:
        yield _Heading(
            f"{time}_over", f"{time.capitalize()} over {digits.given(found.limit, found.model.time_unit)}", True
        )


def _says_something(found: Readings, column: str) -> bool:
    return any(any(line[column][:2]) for line in found.rows.values() if column in line)


def _tables(found: Readings, headings: list[_Heading]) -> Iterator[Html]:
    repeated = [
        name for name, queues in found.model.groups.items() if len(queues) == len(found.model.queues) and name != WHOLE
    ]
    headings = [heading for heading in headings if found.has(heading.column)]
    columns = zip(*(_cells(line, headings) for line in (*found.rows.values(), *found.totals.values())), strict=True)
    width = sum(max(LEAST_WIDTH, *map(len, cells)) for cells in columns)
    for block in blocks(headings, max(1, len(headings) * PAGE_WIDTH // max(width, 1))):
        header = [with_unit(heading.words, heading.column, found.model.time_unit) for heading in block]
        rows = [[together(equal), *_cells(line, block)] for equal, line in found.rows.items()]
        totals = [
            [name + " (total)" * (name in found.model.row_names), *_cells(line, block)]
            for name, line in found.totals.items()
            if name not in repeated
        ]
        yield table(["Queue", *header], rows, "numbers", totals)


def _cells(line: Line, headings: Sequence[_Heading]) -> Iterator[str]:
    for column, _, is_share in headings:
        yield "–" if column not in line else line[column].as_share() if is_share else line[column].written()
