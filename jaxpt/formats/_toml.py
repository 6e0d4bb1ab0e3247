"""TOML files, as editors save them."""

import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from jaxpt._warnings import FileWarning
from jaxpt.formats._encoding import GUESSED, decoded

_HINTS = {
    "[\u201c\u201d\u2018\u2019]": "use straight quotes",
    "[\u00a0\u200b]": "retype its no-break or zero-width space",
    "[\u2212\u2013]": "use a plain minus sign",
    r'"[^"]*\\': "write a path with / or in single quotes",
    r"=\s*-?\d+,\d": "use a decimal point, and no commas in numbers",
}


def read_toml(path: Path) -> dict[str, Any]:
    guesses: list[str] = []
    text = "".join(decoded([path.read_bytes()], lambda: guesses.append(GUESSED)))
    try:
        settings = tomllib.loads(text)
        if guesses and not repr(settings).isascii():
            warnings.warn(f"{path}: {GUESSED}", FileWarning, stacklevel=4)
        return settings
    except RecursionError:
        raise ValueError(f"{path} is not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        message = f"{path} is not valid TOML: {error}"
    if place := re.search(r"\(at line (\d+), column \d+\)$", message):
        line = text.split("\n")[int(place[1]) - 1].strip(" \t")[:200]
        hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, line)]
        message = "; ".join([f"{message}, in {line!r}", *hints[:1]])
    raise ValueError(message)
