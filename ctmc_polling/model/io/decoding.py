"""From the bytes of a TOML or JSON file to plain data, with messages that name a fault's place."""

import io
import json
import re
import tomllib
import unicodedata
from typing import Any

from ctmc_polling.errors import ModelError
from ctmc_polling.runtime import validation

LARGEST_FILE = 16 * 2**20
DEEPEST = 100

_TOO_DEEP = f"the file is nested too deeply. A model has at most {DEEPEST} levels."
_ODD_SPACE = re.compile("[\xa0\u2000-\u200b\u202f\u2060\u3000\ufeff\x1a]")  # as pasted text has them
_DECIMAL_COMMA = re.compile(r"[=:]\s*[+-]?[\d.]+,\d")


class _Repeats(dict[str, object]):
    """A JSON object in which the key `repeated` stands twice."""

    repeated: str


def parsed(content: bytes, suffix: str = "") -> Any:
    """JSON is told by its opening brace and TOML by its equals signs. Only without either does the suffix count."""
    if len(content) > LARGEST_FILE:
        raise ModelError(f"the file is larger than {LARGEST_FILE >> 20} MiB, the limit for a model.")
    if content.startswith(b"PK\x03\x04"):
        raise ModelError("this is an archive, not a TOML or JSON model. A saved solution opens with load_solution.")
    text = io.TextIOWrapper(io.BytesIO(content), json.detect_encoding(content), "replace").read()
    text = unicodedata.normalize("NFC", text)
    spaced = _ODD_SPACE.sub(" ", text)
    if not spaced.strip():
        raise ModelError("the file is empty. `ctmc-polling example` lists models to start from.")
    is_json = spaced.lstrip().startswith("{") or (suffix.lower() == ".json" and "=" not in text)
    try:
        data = _loaded(text, is_json)
    except ModelError:  # odd spaces are valid only inside quotes, where they are the user's own
        data = _loaded(spaced, is_json)
    _check(data, "")
    return data


def _loaded(text: str, is_json: bool) -> object:
    try:
        # tomllib takes quadratic time on a key of very many parts.
        if not is_json and any(part.count(".") > DEEPEST for part in re.split(r"[,=\n]|#.*", text)):
            raise RecursionError
        return json.loads(text, object_pairs_hook=_table) if is_json else tomllib.loads(text)
    except RecursionError:
        raise ModelError(_TOO_DEEP) from None
    except ValueError as error:
        raise ModelError(f"this is not valid {'JSON' if is_json else 'TOML'}: {error}.{_cause(text, error)}") from None


def _table(pairs: list[tuple[str, object]]) -> dict[str, object]:
    table: dict[str, object] = {}
    for key, value in pairs:
        if key in table:
            marked = _Repeats()
            marked.repeated = key
            return marked
        table[key] = value
    return table


def _check(data: object, place: str, depth: int = 0) -> None:
    """Refuse deep nesting, a repeated key, and bytes that were no text. In a comment those do no harm."""
    where = place.lstrip(".") or "at the top"
    if isinstance(data, str) and "\N{REPLACEMENT CHARACTER}" in data:
        raise ModelError(f"{where}: {validation.shown(data)} is not UTF-8 text. Save the file as UTF-8.")
    if isinstance(data, _Repeats):
        raise ModelError(f"{where}: the key {validation.shown(data.repeated)} is given twice. Keep one.")
    if depth > DEEPEST:
        raise ModelError(_TOO_DEEP)
    for key, entry in data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ():
        if not isinstance(entry, int | float):  # a million samples need no places
            _check(entry, f"{place}[{key}]" if isinstance(key, int) else f"{place}.{key[:40]}", depth + 1)


def _cause(text: str, error: ValueError) -> str:
    """The line at which a parser stopped, and the two slips that its own message would not explain."""
    lines = text.rstrip().split("\n")
    place = re.search(r"line (\d+),? column (\d+)|at end of document", str(error))
    if place is None:
        return ""
    number = min(int(place[1] or len(lines)), len(lines))
    line = lines[number - 1]
    column = int(place[2] or len(line))
    if "\N{REPLACEMENT CHARACTER}" in line[column - 1 : column]:
        return f" Line {number} is not UTF-8 text. Save the file as UTF-8."
    near = line[max(column - 50, 0) : column + 30].strip()
    if re.search("overwrite|twice|Duplicate", str(error)):
        advice = "A key is given twice. Keep one" + (
            "." if "{" in near else ", or start each queue with its own [[queue]], in two brackets."
        )
    elif _DECIMAL_COMMA.search(near):
        advice = "A comma in a number is ambiguous. Write a decimal point and no thousands separator."
    else:
        advice = ""
    return f" Line {number} has {near!r}. {advice}".rstrip()
