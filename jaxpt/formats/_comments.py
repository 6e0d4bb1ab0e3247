"""What the comments at the top of a file say about its problem."""

import math
import re

from jaxpt.formats._entries import Entries
from jaxpt.formats._text import Text, not_a_number, to_float

# A spreadsheet may have spread a comment over cells.
_GAP = r'[ \t,;"]*+'
_START = rf"(?:[#%]++|c\b){_GAP}"
_VALUE = r"((?:[-+.\d]|nan\b|inf\b)\S*)"
_NUMBERS = {
    "scale": rf"(?i:{_START}scale{_GAP}[:=]{_GAP}{_VALUE})",
    "offset": rf"(?i:{_START}(?:offset{_GAP}[:=]|ObjectiveOffset{_GAP}[:=]?){_GAP}{_VALUE})",
}
QS_OFFSET = rf"{_START}ObjectiveOffset\b"


def marked_format(text: Text) -> str | None:
    found = text.find(rf"{_START}jaxpt{_GAP}format=([\w-]+)")
    return found and found[1][1]


def is_marked_maximized(text: Text) -> bool:
    return bool(text.find(rf"{_START}jaxpt{_GAP}format=[\w-]++{_GAP}maximize\b"))


def vartype(text: Text) -> str | None:
    found = text.find(rf"(?i:#.*?vartype[:=]{_GAP}(SPIN|BINARY))")
    return found and found[1][1].lower()


def market_banner(text: Text) -> list[str] | None:
    found = text.find("(?i:.*?(%%matrixmarket.*))")
    return found and re.findall(r"[%\w-]+", found[1][1].lower())


def with_stated_terms(entries: Entries, text: Text) -> Entries:
    """Return scale × (objective + offset), in the sense that the comments state."""
    offset, scale = _stated(text, "offset", 0.0), _stated(text, "scale", 1.0)
    if sense := text.find(rf"(?i:{_START}sense{_GAP}[:=]{_GAP}(min|max))"):
        entries = entries._replace(maximize=sense[1][1].lower() == "max")
    return entries._replace(offset=offset).scaled(scale)


def doubt_stated_terms(text: Text, format: str) -> None:
    for name, neutral in (("offset", 0), ("scale", 1)):
        if (found := text.find(_NUMBERS[name])) and to_float(_word(found[1])) != neutral:
            text.doubts.append(
                f"line {found[0]} states the {name} {_word(found[1])[:40]}, which the format "
                f"{format} does not have, so objectives leave it out"
            )


def _word(match: re.Match[str]) -> str:
    return match[1].rstrip(',;"')


def _stated(text: Text, name: str, default: float) -> float:
    if not (found := text.find(_NUMBERS[name])):
        return default
    if not math.isfinite(value := to_float(_word(found[1]))):
        raise not_a_number(found[0], _word(found[1]))
    return value
