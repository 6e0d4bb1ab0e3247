"""JSON that keeps tuples, lists and the like apart, for labels and attributes."""

import json
import warnings
from typing import Any

import numpy as np

from jaxpt._warnings import FileWarning


def to_python(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def to_json(value: Any) -> str:
    def tagged(item: Any) -> Any:
        item = to_python(item)
        if item is None or isinstance(item, str | int | float):
            return item
        if isinstance(item, tuple):
            return [tagged(part) for part in item]
        if isinstance(item, list):
            return {"list": tagged(tuple(item))}
        if isinstance(item, frozenset):
            return {"frozenset": sorted(map(tagged, item), key=json.dumps)}
        if isinstance(item, dict):
            return {"dict": tagged(tuple(item.items()))}
        if isinstance(item, bytes):
            return {"bytes": item.hex()}
        if isinstance(item, np.ndarray):
            return {"array": [tagged(item.tolist()), item.dtype.str]}
        warnings.warn(
            f"a {type(item).__name__} is saved as text, and loads as text",
            FileWarning,
            stacklevel=2,
        )
        return repr(item)

    return json.dumps(tagged(value))


_UNTAG: dict[str, Any] = {
    "list": list,
    "frozenset": frozenset,
    "dict": dict,
    "bytes": bytes.fromhex,
    "array": lambda pair: np.array(*pair),
}


def from_json(text: str) -> Any:
    def untagged(item: Any) -> Any:
        if isinstance(item, dict):
            ((tag, content),) = item.items()
            return _UNTAG[tag](untagged(content))
        return tuple(map(untagged, item)) if isinstance(item, list) else item

    return untagged(json.loads(text))
