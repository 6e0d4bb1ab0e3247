"""Programs written against an earlier release must go on working."""

import json
from pathlib import Path

import pytest
import surface

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("*/surface.json"))


def breaks(old, new):
    """Return why a call that suits the parameters `old` might not suit `new`."""
    positional = [name for name, kind, _ in old if kind.startswith("POSITIONAL")]
    now = {name: (kind, default) for name, kind, default in new}
    found = [] if list(now)[: len(positional)] == positional else ["the order changed"]
    for name, kind, default in old:
        new_kind, new_default = now.pop(name, (None, None))
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            found.append(f"{name} is passed differently")
        elif default not in ("required", new_default):
            found.append(f"{name} has another default")
    required = [n for n, (kind, x) in now.items() if x == "required" and "VAR" not in kind]
    return found + [f"{name} is new and required" for name in required]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.parent.name)
def test_names_signatures_and_flags_still_work(release):
    released, names, flags = json.loads(release.read_text()), surface.names(), surface.flags()
    assert released["names"].keys() <= names.keys()
    for name, parameters in released["names"].items():
        assert parameters is None or not breaks(parameters, names[name]), name
    for flag, old in released["flags"].items():
        new = flags[flag]
        assert new["required"] <= old["required"], flag
        assert new["choices"] is None or set(old["choices"]) <= set(new["choices"]), flag
    commands = {flag.split()[0] for flag in released["flags"]}
    for flag in flags.keys() - released["flags"].keys():
        assert not (flags[flag]["required"] and flag.split()[0] in commands), flag


@pytest.mark.parametrize(
    "changed", [lambda b, a=1: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0]
)
def test_a_break_is_noticed(changed):
    old = surface._parameters(lambda a, b=1: 0)
    assert breaks(old, surface._parameters(changed))
    assert not breaks(old, surface._parameters(lambda a=0, b=1, c=2: 0))
