"""Numbers and flags as spreadsheets write them."""

import math
import re
import unicodedata

_TRUE = "true", "yes", "t", "y", "wahr", "vrai", "verdadero"
_FALSE = "false", "no", "f", "n", "falsch", "faux", "falso"
_WORDS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
_WORDS |= dict.fromkeys(("", "na", "n/a", "#n/a", "nan", "null", "none"), math.nan)
_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}\s'’]\d{{3}})+)([{mark}]\d*)?(e[-+]?\d+)?|[-+]?inf"
    )
    for mark, other in _OTHER.items()
}


def read_number(text: str, mark: str) -> float | None:
    """Return the value if ``mark`` is the decimal mark, NaN if it is missing, or else ``None``."""
    text = unicodedata.normalize("NFKC", text).strip().casefold().replace("−", "-")
    if negative := re.fullmatch(r"\((\d.*)\)|(\d.*)-", text):  # as accountants write them
        text = "-" + (negative[1] or negative[2])
    if text in _WORDS:
        return _WORDS[text]
    if not _NUMBER[mark].fullmatch(text):
        return None
    try:
        return float(re.sub(rf"[{_OTHER[mark]}\s'’]", "", text).replace(",", "."))
    except ValueError:  # a sign or a mark with no digit
        return None


def possible_marks(text: str) -> list[str]:
    """Return the decimal marks with which a text that has a point or a comma is a number."""
    if "." not in text and "," not in text:
        return []
    return [mark for mark in _OTHER if read_number(text, mark) is not None]
