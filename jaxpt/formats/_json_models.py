"""Models in JSON: chook's, bqpjson and dimod's."""

import json
from collections.abc import Callable, Hashable
from typing import Any

from jaxpt.formats._entries import Entries, finite_number, named_entries
from jaxpt.formats._source import refused_as
from jaxpt.formats._text import Text

Document = dict[str, Any]


def read_json(text: Text) -> tuple[str, Entries]:
    """Return the format, which the document's keys give away, and the entries."""
    content = text.whole()
    with refused_as("it is not valid JSON"):
        document = json.loads(content, object_pairs_hook=_without_repeats)
    keys = document if isinstance(document, dict) else {}
    for key, (format, reader) in _READERS.items():
        if key in keys:
            with refused_as(f"it is JSON, but not valid as {format}"):
                entries = reader(document)
            return "chook-hobo" if (format, entries.kind) == ("chook", "qubo") else format, entries
    raise ValueError(
        "it is JSON, but not chook's, bqpjson or a binary quadratic model of dimod's; load it in "
        "Python and pass it to jaxpt.ising, qubo or maxcut"
    )


def _without_repeats(pairs: list[tuple[str, Any]]) -> Document:
    if len(document := dict(pairs)) < len(pairs):
        seen: set[str] = set()
        for key, _ in pairs:
            if key in seen:
                raise ValueError(f"an object has the key {key!r} twice")
            seen.add(key)
    return document


def _kind(document: Document, key: str, spin: str, binary: str) -> str:
    if document[key] not in (spin, binary):
        raise ValueError(f"{key} must be {spin} or {binary}, not {document[key]!r}")
    return "ising" if document[key] == spin else "qubo"


def from_plus_convention(entries: Entries, offset: object = 0.0) -> Entries:
    """These formats minimise +Σ b s s, where our couplings have the opposite sign."""
    entries = entries.scaled(-1) if entries.kind == "ising" else entries
    return entries._replace(offset=finite_number("the offset", offset))


def _chook(document: Document) -> Entries:
    problem = document["problem"]
    terms = [(list(term["ids"]), term["w"]) for term in problem["terms"]]
    for number, (ids, _) in enumerate(terms):
        if (
            not all(type(i) is int and i >= 0 for i in ids)
            or not 1 <= len(set(ids)) == len(ids) <= 2
        ):
            raise ValueError(f"term {number} must have one or two variables, not {ids}")
    sites = (i for ids, _ in terms for i in ids)
    kind = _kind(problem, "type", "ising", "hobo")
    return from_plus_convention(named_entries(kind, sites, ((i[0], i[-1], w) for i, w in terms)))


def _distinct(pairs: list[tuple[Any, Any, Any]]) -> list[tuple[Any, Any, Any]]:
    for u, v, _ in pairs:
        if u == v:
            raise ValueError(f"a quadratic term joins the variable {u!r} to itself")
    return pairs


def _bqpjson(document: Document) -> Entries:
    linear = [(term["id"], term["id"], term["coeff"]) for term in document["linear_terms"]]
    pairs = [(t["id_tail"], t["id_head"], t["coeff"]) for t in document["quadratic_terms"]]
    kind = _kind(document, "variable_domain", "spin", "boolean")
    entries = named_entries(kind, document["variable_ids"], linear + _distinct(pairs))
    scale = finite_number("the scale", document["scale"])
    return from_plus_convention(entries, document["offset"]).scaled(scale)


def _hashable(label: Any) -> Hashable:
    return tuple(map(_hashable, label)) if isinstance(label, list) else label


def _dimod(document: Document) -> Entries:
    # dimod's own loader hands the indices to compiled code unchecked.
    labels = dict(enumerate(map(_hashable, document["variable_labels"])))
    heads, tails, biases = (document[f"quadratic_{part}"] for part in ("head", "tail", "biases"))
    if (
        len(set(labels.values())) != len(document["linear_biases"])
        or len(labels) != len(document["linear_biases"])
        or not len(heads) == len(tails) == len(biases)
        or not labels.keys() >= {*heads, *tails}
    ):
        raise ValueError("its labels, indices and biases do not fit together")
    linear = [(labels[i], labels[i], bias) for i, bias in enumerate(document["linear_biases"])]
    pairs = [(labels[i], labels[j], b) for i, j, b in zip(heads, tails, biases, strict=True)]
    kind = _kind(document, "variable_type", "SPIN", "BINARY")
    entries = named_entries(kind, labels.values(), linear + _distinct(pairs))
    return from_plus_convention(entries, document["offset"])


_READERS: dict[str, tuple[str, Callable[[Document], Entries]]] = {
    "problem": ("chook", _chook),
    "variable_domain": ("bqpjson", _bqpjson),
    "quadratic_head": ("dimod", _dimod),
}
