"""From the bytes of a TOML or JSON file to plain data, with messages that name a fault's place."""

import codecs
import json
import re
import tomllib
from collections.abc import Iterator
from typing import Any

from ctmc_polling.errors import ModelError
from ctmc_polling.model import checks

LARGEST_FILE = 16 * 2**20
DEEPEST = 100

_TOO_DEEP = f"the file is nested too deeply. A model has at most {DEEPEST} levels."
# tomllib takes quadratic time on a key of very many parts. No name is long enough to match.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){200}""")


class _Repeats(dict[str, Any]):
    """A JSON object in which the key `repeated` stands twice."""

    repeated: str


def parsed(content: bytes, suffix: str = "") -> Any:
    """Without a known suffix, JSON is told by its opening brace."""
    if len(content) > LARGEST_FILE:
        raise ModelError(f"the file is larger than {LARGEST_FILE >> 20} MiB, the limit for a model.")
    text = _decoded(content)
    if not text.strip():
        raise ModelError("the file is empty. `ctmc-polling example` lists models to start from.")
    is_json = {".json": True, ".toml": False}.get(suffix.lower(), text.lstrip().startswith("{"))
    try:
        if not is_json and _ENDLESS_KEY.search(text):
            raise RecursionError
        data = json.loads(text, object_pairs_hook=_table) if is_json else tomllib.loads(text)
    except RecursionError:
        raise ModelError(_TOO_DEEP) from None
    except ValueError as error:
        raise ModelError(f"this is not valid {'JSON' if is_json else 'TOML'}: {error}.{_cause(text, error)}") from None
    for place, holder in _holders(data, ()):
        if isinstance(holder, _Repeats):
            where = "".join(f"[{key}]" if isinstance(key, int) else f".{key[:40]}" for key in place).lstrip(".")
            raise ModelError(
                f"{where or 'at the top'}: the key {checks.shown(holder.repeated)} is given twice. Keep one."
            )
    return data


def _decoded(content: bytes) -> str:
    if content.startswith(b"PK\x03\x04"):
        raise ModelError("this is an archive, not a TOML or JSON model. A saved solution opens with load_solution.")
    encoding = json.detect_encoding(content)  # by the byte-order mark, or by where the zero bytes stand
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ModelError(f"line {line} is not {codecs.lookup(encoding).name} text. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            marked = _Repeats()
            marked.repeated = key
            return marked
        table[key] = value
    return table


def _holders(data: Any, place: tuple[str | int, ...]) -> Iterator[tuple[tuple[str | int, ...], Any]]:
    """Every table and list, with the keys that lead to it."""
    if len(place) > DEEPEST:
        raise ModelError(_TOO_DEEP)
    yield place, data
    for key, entry in data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ():
        if isinstance(entry, dict | list):
            yield from _holders(entry, (*place, key))


def _cause(text: str, error: ValueError) -> str:
    """The line at which a parser stopped, and the usual slips that show in it."""
    lines, place = text.rstrip().split("\n"), re.search(r"line (\d+),? column (\d+)|at end of document", str(error))
    if place is None:
        return ""
    number = min(int(place[1] or len(lines)), len(lines))
    line = lines[number - 1]
    column = int(place[2] or len(line))
    near, advice = line[max(column - 50, 0) : column + 30].strip(), ""
    if re.search("overwrite|twice|Duplicate", str(error)):
        advice = " A key is given twice. Keep one."
    elif re.search(r"[=:]\s*[+-]?[\d.]+,\d", near):
        advice = " A comma in a number is ambiguous. Write a decimal point and no thousands separator."
    elif re.search("[“”‘’]", near):
        advice = " Use plain quotes."
    elif re.search(r"[=:]\s*(?!true|false|null)[A-Za-z]", near):
        advice = " Put words in quotes."
    return f" Line {number} has {near!r}.{advice}"
