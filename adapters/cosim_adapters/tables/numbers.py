"""Numbers as people and spreadsheets write them, and the words that stand for none."""

import re
import unicodedata
from collections.abc import Iterable
from math import isfinite

_BLANKS = {"", "-", "--", "---", "\u2013", "?", "n/e", "na", "n/a", "n.a.", "nd", "n.v.", "nan", "null", "none"}
_HISTORIAN_WORDS = re.compile(
    r"bad( ?(input|quality|data|value|total))?|no ?(data|sample|result|value)|i/o timeout|pt created|shutdown"
    r"|(comm|calc|unit) fail(ed|ure)?|scan (off|timeout)|intf shut|configure|not connect(ed)?|arc off-line"
    r"|out of serv(ice)?|(over|under) ?range|missing|invalid|error|failed|\[-?\d+\] .*|#(n/a|nv|value!|div/0!|num!)"
)
"""What a historian or a spreadsheet writes where it has no reading."""
_NOISE = str.maketrans({"−": "-", **dict.fromkeys(" \u00a0\u202f'\u2019$€£")})
_THREE_DIGITS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?")
    for mark, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    text = cell.casefold()
    return text in _BLANKS or bool(_HISTORIAN_WORDS.fullmatch(text))


def _bare(cell: str) -> str:
    """Without signs of currency, spaces and a percent sign. An accountant's brackets become a minus."""
    text = unicodedata.normalize("NFKC", cell).translate(_NOISE).removesuffix("%")
    return re.sub(r"^\((.*)\)$", r"-\1", text)


def parse(cell: str, mark: str) -> float | None:
    """The value under a decimal mark. None if it is no finite number."""
    text = _bare(cell)
    if not (_NUMBER[mark].fullmatch(text) and any(map(str.isdigit, text.lower().partition("e")[0]))):
        return None
    thousands = "," if mark == "." else "."
    value = float(text.replace(thousands, "").replace(",", "."))
    if not isfinite(value):
        return None
    return 0.01 * value if cell.endswith("%") else value


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def may_be_thousands(cell: str) -> bool:
    """Whether its one mark is followed by just three digits."""
    return bool(_THREE_DIGITS.fullmatch(_bare(cell)))


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        text = _bare(cell)
        marks = [mark for mark, form in _NUMBER.items() if form.fullmatch(text)]
        if len(marks) == 1:
            return marks[0]
    return None
