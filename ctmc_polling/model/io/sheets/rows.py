"""The rows of a CSV file or of an xlsx workbook, as the libraries give them."""

import contextlib
import contextvars
import csv
import functools
import io
import itertools
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from ctmc_polling.errors import ModelError, PollingError
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.extras import extra
from ctmc_polling.runtime.settings import own_warnings

LARGEST_TABLE = 512 * 2**20  # bytes, unpacked; a workbook of a million rows and ten columns has about 400 MiB
MOST_ROWS = 2_500_000  # over twice what a worksheet holds
LONGEST_LINE = 2**17  # bytes; also the longest cell that the csv module takes
MOST_PACKING, SMALL_WORKBOOK = 100, 16 * 2**20  # real workbooks unpack to 5 to 20 times their size

UNCOMPUTED = "=?"  # stands for a formula whose value the workbook does not hold

# With the decimal mark that goes with each. A single column takes the first, and so keeps its decimal commas.
_SEPARATORS = {";": ",", ",": ".", "\t": "", "|": ""}
_WORKBOOK, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

Row = Sequence[Any]

outputs = contextvars.ContextVar[Sequence[str]]("outputs", default=())  # that a command is about to write


class TableFile(NamedTuple):
    """A table's file, and how the model says to read it."""

    path: Path
    sheet: str | None
    encoding: str | None
    decimal: str | None
    totals: bool | None


class CaptionedNumber(float):
    """A number of a workbook whose format shows a word beside it, as 0.0 "min" does."""

    __slots__ = ("caption",)
    caption: str


class Reading(NamedTuple):
    """One way to take a file as rows: by a separator, or by a sheet."""

    rows: Callable[[int, int | None], Iterator[Row]]  # after so many, given the width of the header if that is known
    usual_mark: str = ""  # of decimals
    sheet: str | None = None


def too_many_rows() -> ModelError:
    return ModelError(f"it has more than {MOST_ROWS:,} rows, the limit for a table. Keep a part of them.")


@contextlib.contextmanager
def readings(file: TableFile) -> Iterator[list[Reading]]:
    """The content tells the format, whatever the suffix."""
    try:
        if file.path.exists() and not file.path.is_file():
            raise ModelError("it is not a regular file, which a table must be.")
        if file.path.stat().st_size > LARGEST_TABLE:
            raise ModelError(f"the file is larger than {LARGEST_TABLE >> 20} MiB, the limit for a table.")
        if any(os.path.exists(path) and file.path.samefile(path) for path in outputs.get()):
            raise ModelError("the model reads this table, and an output would overwrite it. Choose another file.")
        with file.path.open("rb") as stream:
            start = stream.read(len(_WORKBOOK))
            if start == _OLD_WORKBOOK:
                raise ModelError("this is an xls workbook, or one with a password. Save it as plain xlsx or as CSV.")
            with (_sheets if start == _WORKBOOK else _texts)(stream, file) as found:
                yield found
    except OSError as error:
        raise ModelError(f"cannot read the file: {error.strerror or error}.") from None


@contextlib.contextmanager
def _texts(stream: IO[bytes], file: TableFile) -> Iterator[list[Reading]]:
    def rows(separator: str, skipped: int, width: int | None) -> Iterator[Row]:
        """Only a strict reader notices an open quote, which swallows rows. It would fail on a wrong separator too."""
        reader = functools.partial(csv.reader, text, delimiter=separator, skipinitialspace=True)
        text.seek(0)
        list(itertools.islice(reader(), skipped))
        return reader(strict=width is not None)

    if file.sheet is not None:
        raise ModelError("only an xlsx workbook has sheets, and this file is text. Leave sheet out.")
    _check_lines(stream)
    try:
        text = io.TextIOWrapper(stream, file.encoding or "utf-8-sig", newline="")
        yield [Reading(functools.partial(rows, separator), mark) for separator, mark in _SEPARATORS.items()]
    except csv.Error as error:
        raise ModelError(f"this is not valid CSV: {error}. A quote may not be closed.") from None
    except (UnicodeError, LookupError) as error:
        near = error.object[max(error.start - 20, 0) : error.end] if isinstance(error, UnicodeDecodeError) else None
        raise ModelError(
            f"it is not text in {validation.shown(file.encoding or 'UTF-8')} ({f'at {near!r}' if near else error}). "
            'Save it as "CSV UTF-8", or give its encoding, as in { file = "...", encoding = "windows-1252" } or with '
            '"utf-16".'
        ) from None


def _check_lines(stream: IO[bytes]) -> None:
    """Counting takes a thirtieth of the time of reading."""
    stream.seek(0)
    lines = 0
    while block := stream.read(LONGEST_LINE):
        ends = block.count(b"\n") or block.count(b"\r")
        if not ends and len(block) == LONGEST_LINE:
            raise ModelError(f"it has a line of more than {LONGEST_LINE >> 10} KiB, so it is not a table in CSV.")
        if (lines := lines + ends) > MOST_ROWS:
            raise too_many_rows()


@contextlib.contextmanager
def _sheets(stream: IO[bytes], file: TableFile) -> Iterator[list[Reading]]:
    @functools.cache
    def book(data_only: bool) -> Any:
        return extra("openpyxl").load_workbook(stream, read_only=True, data_only=data_only, keep_links=False)

    def cells(title: str, width: int | None, data_only: bool) -> Iterator[tuple[int, Row]]:
        sheet = book(data_only)[title]
        sheet.reset_dimensions()  # some programs state too few rows
        yield from enumerate(sheet.iter_rows(max_col=width))

    def rows(title: str, skipped: int, width: int | None) -> Iterator[Row]:
        """Among values alone, a formula without one looks blank. So values are a second pass, as far as formulas go."""
        computed = cells(title, width, True)
        with _as_workbook():
            for number, row in itertools.islice(cells(title, width, False), skipped, None):
                values: list[Any] = ["" if cell.value is None else cell.value for cell in row]
                if formulas := [place for place, cell in enumerate(row) if cell.data_type == "f"]:
                    results = next(found for other, found in computed if other == number)
                    for place in formulas:
                        values[place] = _result(results[place], is_stale)
                for place, cell in enumerate(row):
                    if type(values[place]) in (int, float) and (caption := _caption(cell.number_format)):
                        values[place] = CaptionedNumber(values[place])
                        values[place].caption = caption
                yield values

    with own_warnings("ignore", UserWarning):  # of styles and extensions that openpyxl does not know
        with _as_workbook():
            archive = zipfile.ZipFile(stream)
            unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked > min(LARGEST_TABLE, max(MOST_PACKING * file.path.stat().st_size, SMALL_WORKBOOK)):
                raise ModelError(
                    f"the workbook unpacks to {unpacked >> 20:,} MiB. The limit is {LARGEST_TABLE >> 20} MiB, and "
                    f"{MOST_PACKING} times the size of the file. Save the sheet as CSV."
                )
            is_stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
            sheets = book(False).worksheets
        yield [Reading(functools.partial(rows, title), sheet=title) for title in _chosen(sheets, file.sheet)]


@functools.lru_cache
def _caption(number_format: str) -> str:
    return "".join(map("".join, re.findall(r'"([^"]*)"|\\(.)', number_format.partition(";")[0]))).strip()


def _result(cell: Any, is_stale: bool) -> object:
    """Programs that cannot compute a formula store nothing, or else 0 and a request to compute it on opening."""
    if cell.value is None:
        return "" if cell.data_type == "str" else UNCOMPUTED
    return UNCOMPUTED if is_stale and cell.value == 0 else cell.value


def _chosen(sheets: list[Any], name: str | None) -> list[str]:
    if name is None:
        return [sheet.title for sheet in sheets if sheet.sheet_state == "visible"]
    titles = [sheet.title for sheet in sheets]
    found = [title for title in titles if title.strip().casefold() == name.strip().casefold()]
    if not found:
        raise ModelError(f"there is no sheet {validation.shown(name)}. {validation.suggestion(name, titles)}")
    return found


@contextlib.contextmanager
def _as_workbook() -> Iterator[None]:
    try:
        yield
    except (PollingError, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each have their own
        raise ModelError("this is not an xlsx workbook, or it is damaged. Save it as xlsx or as CSV.") from error
