"""Tables for a paper: booktabs, with only the digits that the errors support."""

import decimal
import math
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

from ctmc_polling.results.digits import CONTEXT, MOST_DIGITS, supported

_ESCAPES = {
    **{char: f"\\{char}" for char in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "[": "{[}",  # after a line's end, these two would be taken for its options
    "*": "{*}",
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),  # TeX has these Greek letters only as Latin ones
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
}
_GREEK = {
    letter: rf"$\{name}$"
    for letters, names in (
        ("αβγδεζηθικλμνξ", "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi"),
        ("πρστυφχψωςϵϕϑ", "pi rho sigma tau upsilon varphi chi psi omega varsigma epsilon phi vartheta"),
        ("ΓΔΘΛΞΠΣΥΦΨΩ", "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"),
    )
    for letter, name in zip(letters, names.split(), strict=True)
}


def text(words: str) -> str:
    """As it is typed. Greek letters and subscripts become mathematics, which pdfLaTeX has them in."""

    def escaped(char: str, following: str) -> str:
        if unicodedata.decomposition(char).startswith("<sub>"):
            return rf"\textsubscript{{{text(unicodedata.normalize('NFKC', char))}}}"
        is_ligature = char == following and char in "-',"
        return _ESCAPES.get(char) or _GREEK.get(char) or char + "{}" * is_ligature

    words = unicodedata.normalize("NFC", words)
    return "".join(map(escaped, words, words[1:] + " "))


def number(value: float, error: float = 0.0, digits: int = MOST_DIGITS, shows_error: bool = False) -> str:
    """With the digits that the error supports."""
    if math.isnan(value):
        return "--"
    if math.isinf(value):
        return r"$\infty$" if value > 0 else r"$-\infty$"
    if not error < math.inf:
        return "?"
    parts = supported(value, error, digits, shows_error)
    size = max(part.adjusted() for part in parts if part or len(parts) == 1)
    hides_zeros = bool(error) and len(parts) == 1 and len(parts[0].as_tuple().digits) <= size
    with decimal.localcontext(CONTEXT):
        return f"${_scaled(parts, size, hides_zeros)}$"


def _scaled(numbers: Sequence[Decimal], size: int, hides_zeros: bool) -> str:
    """With a power of ten if they are very large or small, or if their last zeros are not known."""
    if -4 <= size < MOST_DIGITS and not hides_zeros:
        return r" \pm ".join(f"{each:f}" for each in numbers)
    parts = r" \pm ".join(f"{each.scaleb(-size):f}" for each in numbers)
    return rf"{f'({parts})' if len(numbers) > 1 else parts} \times 10^{{{size}}}"


def spanning(titles: Sequence[Sequence[str]], skipped: int, width: int) -> list[str]:
    """The lines of each title over `width` columns, and a rule below. The first columns are `skipped`."""
    lines = (
        " & ".join([""] * skipped + [rf"\multicolumn{{{width}}}{{c}}{{{words}}}" for words in line]) + r" \\"
        for line in zip(*titles, strict=True)
    )
    firsts = range(skipped + 1, skipped + width * len(titles) + 1, width)
    return [*lines, " ".join(rf"\cmidrule(lr){{{first}-{first + width - 1}}}" for first in firsts)]


def tabular(
    header: Sequence[str], rows: Sequence[Sequence[str]], alignment: str, totals: int = 0, over: Sequence[str] = ()
) -> str:
    """The cells are LaTeX already. A rule comes before the last rows, the `totals`, and lines `over` the header."""
    top, *lines = (" & ".join(row) + r" \\" for row in (header, *rows))
    if totals:
        lines.insert(-totals, r"\midrule")
    parts = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", *over, top, r"\midrule", *lines, r"\bottomrule"]
    return "\n".join([*parts, r"\end{tabular}", ""])
