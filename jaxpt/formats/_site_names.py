"""Site labels that a file spells as text."""

import decimal
import re
import unicodedata
from collections.abc import Hashable, Sequence

from jaxpt.formats._text import NUMBER

_PLAIN = re.compile(r"(0|-?[1-9][0-9]{0,99})(?:\.0+)?")
_MAX_DIGITS = 100


def to_labels(words: Sequence[str]) -> list[Hashable]:
    """Whole numbers become ints, exactly. Among names, "007" and "1e3" are names too."""
    wholes = []
    for word in words:
        if (number := whole(word)) is None:
            return [
                int(plain[1]) if (plain := _PLAIN.fullmatch(w)) else unicodedata.normalize("NFC", w)
                for w in words
            ]
        wholes.append(number)
    return list(wholes)


def whole(word: str) -> int | None:
    """Return the whole number that a word spells, if it does."""
    if plain := _PLAIN.fullmatch(word):
        return int(plain[1])
    if len(word) > _MAX_DIGITS or not re.fullmatch(NUMBER, word := word.replace(",0", ".0")):
        return None
    try:
        number = decimal.Decimal(word.lower().replace("d", "e"))
    except decimal.InvalidOperation:
        return None
    is_small = number.is_finite() and abs(number.adjusted()) < _MAX_DIGITS
    return int(number) if is_small and number == int(number) else None
