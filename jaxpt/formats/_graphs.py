"""Graph files that networkx parses."""

import re
from typing import Any

from jaxpt.formats._columns import WEIGHT_NAMES, plain_name
from jaxpt.formats._entries import Entries, named_entries
from jaxpt.formats._site_names import to_labels
from jaxpt.formats._source import optional_library, refused_as
from jaxpt.formats._text import Text, to_float


def read_graphml(text: Text, kind: str) -> Entries:
    networkx = optional_library("networkx", "GraphML")
    # The text is decoded already, whatever encoding it declares.
    document = re.sub(r"\A\s*<\?xml[^>]*>", "", text.whole())
    if "<!ENTITY" in document:
        raise ValueError("it defines XML entities, which jaxpt does not expand")
    if len(re.findall(r"<graph[\s>]", document)) > 1:
        raise ValueError("it holds several graphs, or nested ones; save one graph to a file")
    with refused_as("it is not valid GraphML"):
        graph = networkx.parse_graphml(document, force_multigraph=True)
    return _entries(graph, kind, text.doubts)


def read_gml(text: Text, kind: str) -> Entries:
    networkx = optional_library("networkx", "GML")
    document = text.whole()
    with refused_as("it is not valid GML"):
        graph = networkx.parse_gml(document, label="label" if "label" in document else "id")
    return _entries(graph, kind, text.doubts)


def _entries(graph: Any, kind: str, doubts: list[str]) -> Entries:
    labels = dict(zip(graph, to_labels([str(node) for node in graph]), strict=True))
    if len(set(labels.values())) < len(labels):
        labels = {node: node for node in graph}
    defaults = graph.graph.get("edge_default")
    defaults = defaults if isinstance(defaults, dict) else {}
    edges = [(u, v, defaults | data) for u, v, data in graph.edges(data=True)]
    name = _weight_name([data for *_, data in edges], doubts)
    terms = ((labels[u], labels[v], _number(data.get(name, 1))) for u, v, data in edges)
    return named_entries(kind, labels.values(), terms)


def _number(value: object) -> object:
    return to_float(value.strip()) if isinstance(value, str) else value


def _weight_name(edges: list[dict[str, Any]], doubts: list[str]) -> str | None:
    examples = {str(name): value for data in edges for name, value in data.items()}
    for pattern in WEIGHT_NAMES:
        names = [name for name in examples if re.fullmatch(pattern, plain_name(name))]
        if len(names) > 1:
            raise ValueError(f"its edges have both {names[0]!r} and {names[1]!r}; keep one weight")
        if names:
            return names[0]
    if numeric := [n for n, x in examples.items() if isinstance(x, int | float) and n != "id"]:
        doubts.append(f"every edge weighs 1; if {numeric[0]!r} is the weight, name it weight")
    return None
