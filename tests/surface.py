"""Describe the public surface as JSON: `python surface.py > fixtures/<version>/surface.json`."""

import importlib
import inspect
import json

import click

MODULES = [
    *("", ".analysis", ".cli", ".dimod", ".plot", ".problems", ".schedules", ".studies"),
    *(f".schedules.{name}" for name in ("band", "energy", "feedback", "gradient", "rejection")),
    ".tempering",
]


def _parameters(function):
    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, int | float | str | None) or value == () else "set"

    parameters = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, default(one.default)] for one in parameters]


def _describe(name, value):
    yield name, _parameters(value) if inspect.isfunction(value) else None
    if inspect.isclass(value):
        for member in sorted({*vars(value), *value.__annotations__}):
            if not member.startswith("_"):
                yield from _describe(f"{name}.{member}", getattr(value, member, None))


def names():
    """Return {dotted name: its parameters, or None if it is not a function}."""
    found = {}
    for module in (importlib.import_module(f"jaxpt{suffix}") for suffix in MODULES):
        for name in module.__all__:
            found |= _describe(f"{module.__name__}.{name}", getattr(module, name))
    return found


def flags():
    """Return {command and flag: whether it is required, and its choices}."""
    commands = importlib.import_module("jaxpt.cli")._commands.commands
    return {
        f"{name} {flag}": {
            "required": one.required,
            "choices": list(one.type.choices) if isinstance(one.type, click.Choice) else None,
        }
        for name, command in commands.items()
        for one in command.params
        for flag in one.opts
    }


if __name__ == "__main__":
    parts = {"names": names(), "flags": flags()}
    print(json.dumps(parts).replace('], "jaxpt', '],\n"jaxpt').replace('}, "', '},\n"'))
