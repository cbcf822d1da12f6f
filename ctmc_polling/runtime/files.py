"""Files that are written whole or not at all, and CSV in which text stays text."""

import contextlib
import csv
import io
import math
import numbers
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from ctmc_polling.errors import ModelError
from ctmc_polling.runtime import validation

FilePath = str | os.PathLike[str]
Cell = str | float | None  # of a table

MOST_LINKS = 40  # that Linux follows in one path
_DESCRIPTOR = re.compile(r"/(?:dev|proc/(?P<process>\d+)(?:/task/\d+)?)/fd/(?P<number>\d{1,9})")


class _Onward(io.FileIO):
    """It tells no position, so that an archive is written in one pass. After `>>` no earlier byte can be changed."""

    def seekable(self) -> bool:
        return False

    def tell(self) -> int:
        raise io.UnsupportedOperation("a stream has no position")


def checked_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise ModelError(f"expected a file's path, not {validation.shown(path)}.")
    return Path(os.path.expanduser(path))


def writable_path(path: FilePath) -> Path:
    """Refuse what can be seen to fail, before any work is spent."""
    file = checked_path(path)
    with writing_to(file):
        if file.is_dir():
            raise ModelError(f"cannot write {file}: it is a folder.")
        if not file.parent.is_dir():
            raise ModelError(f"cannot write {file}: there is no folder {file.parent}.")
        if (number := _own_descriptor(file)) is not None:
            os.write(number, b"")
        elif not os.access(file if file.exists() else file.parent, os.W_OK):
            raise ModelError(f"cannot write {file}: permission denied.")
    return file


def is_stream(file: Path) -> bool:
    """Whether it can only be written on to: a pipe, a device, or a file that is open already, such as /dev/stdout."""
    with writing_to(file):
        return _descriptor(file) is not None or (file.exists() and not file.is_file() and not file.is_dir())


def _descriptor(file: Path) -> re.Match[str] | None:
    """The links are followed one by one, since the last leads from the descriptor to the file behind it."""
    for _ in range(MOST_LINKS):
        file = Path(os.path.realpath(file.parent), file.name)
        if (found := _DESCRIPTOR.fullmatch(str(file))) or not file.is_symlink():
            return found
        file = file.parent / file.readlink()
    return None


def _own_descriptor(file: Path) -> int | None:
    found = _descriptor(file)
    return int(found["number"]) if found and found["process"] in (None, str(os.getpid())) else None


def _opened_stream(file: Path) -> IO[bytes]:
    """To open a descriptor anew would give it a second position, and the two would write over each other."""
    if (number := _own_descriptor(file)) is None:
        return io.BufferedWriter(_Onward(file, "a"))
    for printed in filter(None, (sys.stdout, sys.stderr)):  # what was printed before comes first
        printed.flush()
    return io.BufferedWriter(_Onward(number, "w", closefd=False))


@contextlib.contextmanager
def writing_to(file: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise ModelError(f"cannot write {file}: {error.strerror or error}.") from error


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """A stream whose content takes the file's place if the block ends well. What `is_stream` is added to instead."""
    file = writable_path(path)
    with writing_to(file):
        if is_stream(file):
            with _opened_stream(file) as stream:
                yield stream
            return
        target = file.resolve()
        draft = target.with_name(f".{secrets.token_hex(8)}.part")
        try:
            with draft.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)


def encoded(text: str) -> bytes:
    return text.encode("utf-8", "backslashreplace")


def write_text(path: FilePath, text: str) -> None:
    with replacing(path) as stream:
        stream.write(encoded(text))


def csv_cell(value: Cell) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if isinstance(value, str):
        is_formula = value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
        return encoded("'" * is_formula + value).decode().replace("\0", "\\x00")
    if isinstance(value, numbers.Integral):
        return str(value)
    # NumPy's numbers have their type in their repr.
    return "" if value is None or math.isnan(value) else repr(float(value))


def csv_text(rows: Iterable[Iterable[Cell]]) -> str:
    csv.writer(text := io.StringIO()).writerows(map(csv_cell, row) for row in rows)
    return text.getvalue()
