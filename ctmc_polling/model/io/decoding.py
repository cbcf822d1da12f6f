"""From the bytes of a TOML or JSON file to plain data, with messages that name a fault's place."""

import codecs
import json
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from typing import Any

from ctmc_polling.errors import ModelError
from ctmc_polling.runtime import validation

LARGEST_FILE = 16 * 2**20
DEEPEST = 100

_TOO_DEEP = f"the file is nested too deeply. A model has at most {DEEPEST} levels."
# A comment, a string or an odd space. A string may lack its end, so that no stretch is searched twice.
_TOKEN = re.compile(
    r"#[^\n]*+"
    r'|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'{3}(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|[\xa0\u2000-\u200b\u202f\u2060\u3000\ufeff\x1a]"
)
_UNDECODED = re.compile("[\udc80-\udcff]")

_DECIMAL_COMMA = re.compile(r"[=:]\s*[+-]?[\d.]+,\d")


class _Repeats(dict[str, Any]):
    """A JSON object in which the key `repeated` stands twice."""

    repeated: str


def parsed(content: bytes, suffix: str = "") -> Any:
    """JSON is told by its opening brace and TOML by its equals signs. Only without either does the suffix count."""
    if len(content) > LARGEST_FILE:
        raise ModelError(f"the file is larger than {LARGEST_FILE >> 20} MiB, the limit for a model.")
    text = _TOKEN.sub(lambda token: _tidied(token[0]), _decoded(content))
    if stray := _UNDECODED.search(text):
        raise _not_text(text.count("\n", 0, stray.start()) + 1, "utf-8")
    if not text.strip():
        raise ModelError("the file is empty. `ctmc-polling example` lists models to start from.")
    bare = _TOKEN.sub("x", text)
    is_json = bare.lstrip().startswith("{") or (suffix.lower() == ".json" and "=" not in bare)
    try:
        # tomllib takes quadratic time on a key of very many parts.
        if not is_json and any(key[0].count(".") > DEEPEST for key in re.finditer(r"[\w. \t-]++", bare)):
            raise RecursionError
        data = json.loads(text, object_pairs_hook=_table) if is_json else tomllib.loads(text)
    except RecursionError:
        raise ModelError(_TOO_DEEP) from None
    except ValueError as error:
        cause = _cause(text, error)
        raise ModelError(f"this is not valid {'JSON' if is_json else 'TOML'}: {error}.{cause}") from None
    for place, holder in _holders(data, ()):
        if isinstance(holder, _Repeats):
            where = "".join(f"[{key}]" if isinstance(key, int) else f".{key[:40]}" for key in place).lstrip(".")
            raise ModelError(
                f"{where or 'at the top'}: the key {validation.shown(holder.repeated)} is given twice. Keep one."
            )
    return data


def _decoded(content: bytes) -> str:
    if content.startswith(b"PK\x03\x04"):
        raise ModelError("this is an archive, not a TOML or JSON model. A saved solution opens with load_solution.")
    encoding = json.detect_encoding(content)  # by the byte-order mark, or by where the zero bytes stand
    try:
        # Bytes of an older code page are harmless in a comment, so they are judged later.
        text = content.decode(encoding, "surrogateescape" if encoding.startswith("utf-8") else "strict")
    except UnicodeDecodeError as error:
        raise _not_text(content.count(b"\n", 0, error.start) + 1, codecs.lookup(encoding).name) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _not_text(line: int, encoding: str) -> ModelError:
    return ModelError(f"line {line} is not {encoding} text. Save the file as UTF-8.")


def _tidied(token: str) -> str:
    """Strings stay, with their accents as a keyboard types them. Comments go, and so do odd spaces."""
    return unicodedata.normalize("NFC", token) if token[0] in "\"'" else " "


def _table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            marked = _Repeats()
            marked.repeated = key
            return marked
        table[key] = value
    return table


def _holders(data: object, place: tuple[str | int, ...]) -> Iterator[tuple[tuple[str | int, ...], Any]]:
    """Every table and list, with the keys that lead to it."""
    if len(place) > DEEPEST:
        raise ModelError(_TOO_DEEP)
    yield place, data
    for key, entry in data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ():
        if isinstance(entry, dict | list):
            yield from _holders(entry, (*place, key))


def _cause(text: str, error: ValueError) -> str:
    """The line at which a parser stopped, and the two slips that its own message would not explain."""
    lines = text.rstrip().split("\n")
    place = re.search(r"line (\d+),? column (\d+)|at end of document", str(error))
    if place is None:
        return ""
    number = min(int(place[1] or len(lines)), len(lines))
    line = lines[number - 1]
    column = int(place[2] or len(line))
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
