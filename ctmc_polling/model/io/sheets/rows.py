"""The rows of a CSV file or of an xlsx workbook, as the libraries give them."""

import contextlib
import csv
import functools
import io
import itertools
import json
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

# With the decimal mark that goes with each. A single column takes the first, and so keeps its decimal commas.
_SEPARATORS = {";": ",", ",": ".", "\t": "", "|": ""}
_WORKBOOK, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

Row = Sequence[Any]


class TableFile(NamedTuple):
    """A table's file, and how the model says to read it."""

    path: Path
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None


class Reading(NamedTuple):
    """One way to take a file as rows: by a separator, or by a sheet."""

    rows: Callable[[int | None], Iterator[Row]]  # from the top, given the width of the header once that is known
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
        with file.path.open("rb") as stream:
            size = stream.seek(0, io.SEEK_END)
            if size > LARGEST_TABLE:
                raise ModelError(f"the file is larger than {LARGEST_TABLE >> 20} MiB, the limit for a table.")
            stream.seek(0)
            start = stream.read(4)
            if start == _OLD_WORKBOOK:
                raise ModelError("this is an xls workbook, or one with a password. Save it as plain xlsx or as CSV.")
            with _sheets(stream, size, file) if start == _WORKBOOK else _texts(stream, start, file) as found:
                yield found
    except OSError as error:
        raise ModelError(f"cannot read the file: {error.strerror or error}.") from None


@contextlib.contextmanager
def _texts(stream: IO[bytes], start: bytes, file: TableFile) -> Iterator[list[Reading]]:
    if file.sheet is not None:
        raise ModelError("only an xlsx workbook has sheets, and this file is text. Leave sheet out.")
    _check_lines(stream)
    try:  # bytes that are no text do no harm in a cell that nobody reads
        text = io.TextIOWrapper(stream, file.encoding or json.detect_encoding(start), "replace", newline="")
    except (LookupError, ValueError):
        raise ModelError(f'unknown encoding {validation.shown(file.encoding)}. One is "windows-1252".') from None

    def rows(separator: str, _width: int | None) -> Iterator[Row]:
        text.seek(0)
        first = text.readline().removeprefix("\ufeff")
        # The empty last line stays a row of its own, unless a quote is still open and has swallowed all since.
        return csv.reader(itertools.chain([first], text, ["\n"]), delimiter=separator, skipinitialspace=True)

    try:
        text.seek(0)
        told = re.match(r'\ufeff?"?sep=([;,\t|])', text.readline(), re.IGNORECASE)
        yield [Reading(functools.partial(rows, each), _SEPARATORS[each]) for each in (told[1] if told else _SEPARATORS)]
    except (csv.Error, UnicodeError) as error:
        raise ModelError(f"this is not valid CSV: {error}. A quote may not be closed.") from None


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
def _sheets(stream: IO[bytes], size: int, file: TableFile) -> Iterator[list[Reading]]:
    def rows(sheet: Any, width: int | None) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs state too few rows
        with _as_workbook():
            for row in sheet.iter_rows(max_col=width, values_only=True):
                yield ["" if cell is None else cell for cell in row] if None in row else row
        yield ()  # as a text ends

    with own_warnings("ignore", UserWarning):  # of styles and extensions that openpyxl does not know
        with _as_workbook():
            unpacked = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
            if unpacked > min(LARGEST_TABLE, max(MOST_PACKING * size, SMALL_WORKBOOK)):
                raise ModelError(
                    f"the workbook unpacks to {unpacked >> 20:,} MiB. The limit is {LARGEST_TABLE >> 20} MiB, and "
                    f"{MOST_PACKING} times the size of the file. Save the sheet as CSV."
                )
            book = extra("openpyxl").load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        with contextlib.closing(book):
            yield [Reading(functools.partial(rows, each), sheet=each.title) for each in _chosen(book, file.sheet)]


def _chosen(book: Any, name: str | None) -> list[Any]:
    if name is None:
        return [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    found = [
        sheet for sheet in book.worksheets if validation.spelled(sheet.title, " ") == validation.spelled(name, " ")
    ]
    if not found:
        titles = [sheet.title for sheet in book.worksheets]
        raise ModelError(f"there is no sheet {validation.shown(name)}. {validation.suggestion(name, titles)}")
    return [sheet for sheet in found if sheet.title == name] or found


@contextlib.contextmanager
def _as_workbook() -> Iterator[None]:
    try:
        yield
    except (PollingError, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each have their own
        raise ModelError("this is not an xlsx workbook, or it is damaged. Save it as xlsx or as CSV.") from error
