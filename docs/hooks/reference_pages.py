"""The reference, from the docstrings of the public names and the help of the command line."""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

import click

_SECTIONS = re.compile(r"^(Args|Attributes|Returns|Raises|References?):\n((?:    .*\n?)+)", re.M)
_EXAMPLE = re.compile(r"^Examples?:\n((?:    .*\n?)+)", re.M)
_HEADINGS = {"Args": "argument", "Attributes": "attribute", "Raises": "error"}
_CODE = re.compile(r"(`[^`]*`)")


def pages() -> tuple[dict[str, str], list[str]]:
    """Return {file name: Markdown}, and the names and arguments that nothing describes."""
    undocumented: list[str] = []
    # These two are imported on first use, and so are not in `jaxpt.__all__`.
    roots = [importlib.import_module(name) for name in ("jaxpt", "jaxpt.plot", "jaxpt.dimod")]
    modules = [module for root in roots for module in _with_submodules(root)]
    found = {f"{module.__name__}.md": _module(module, undocumented) for module in modules}
    return found | {"command-line.md": _command_line(undocumented)}, undocumented


def contents(reference: Mapping[str, str]) -> str:
    titles = {name: text.splitlines()[0].lstrip("# ") for name, text in reference.items()}
    links = [f"- [{title}](reference/{name})" for name, title in titles.items()]
    return "\n".join(["## Every argument", "", *links, ""])


def _with_submodules(module: ModuleType) -> Iterator[ModuleType]:
    yield module
    for name in module.__all__:
        if inspect.ismodule(value := getattr(module, name)):
            yield from _with_submodules(value)


def _module(module: ModuleType, undocumented: list[str]) -> str:
    parts = [f"# {module.__name__}", _markdown(inspect.getdoc(module) or "")]
    for name in sorted(module.__all__, key=str.lower):
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if callable(value):
            parts += [f"## `{name}`", *_entry(path, value, undocumented)]
        elif not inspect.ismodule(value) and not _describes(module.__doc__ or "", name):
            undocumented.append(path)
    return "\n\n".join(parts) + "\n"


def _entry(path: str, value: Any, undocumented: list[str]) -> Iterator[str]:
    # A named tuple without a docstring is given its signature as one.
    text = inspect.cleandoc(value.__doc__ or "")
    if not text or text.startswith(f"{path.rpartition('.')[2]}("):
        undocumented.append(path)
    # Other classes are made by functions, or have nothing to pass.
    if inspect.isfunction(inspect.unwrap(value)) or "\nArgs:" in text:
        parameters = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
        undocumented += [f"{path}({p.name})" for p in parameters if not _describes(text, p.name)]
        yield f"```python\n{_signature(path, parameters)}\n```"
    yield _markdown(text)
    for name in vars(value) if inspect.isclass(value) else ():
        member = getattr(value, name, None)
        if not name.startswith("_") and (
            inspect.isfunction(member) or isinstance(member, property)
        ):
            yield f"### `{value.__name__}.{name}`"
            yield from _entry(f"{value.__name__}.{name}", member, undocumented)


def _describes(text: str, name: str) -> bool:
    listed = [names for kind, body in _SECTIONS.findall(text) for names, _ in _rows(body)]
    return f"`{name}`" in text or any(name in names for names in listed)


def _signature(path: str, parameters: list[inspect.Parameter]) -> str:
    """Annotations are left out, as they are mostly private aliases."""

    def plain(parameter: inspect.Parameter) -> inspect.Parameter:
        default = parameter.default
        if not (
            default is parameter.empty
            or isinstance(default, int | float | str | None)
            or default == ()
        ):
            default = _Verbatim(getattr(default, "__name__", "..."))
        return parameter.replace(annotation=parameter.empty, default=default)

    signature = inspect.Signature([plain(parameter) for parameter in parameters])
    lines = [f"{path}("]
    for part in re.split(r"(?<=,) ", str(signature)[1:]):
        if len(lines[-1]) + len(part) > 76:
            lines.append("   ")
        lines[-1] += part if lines[-1].endswith("(") else f" {part}"
    return "\n".join(lines)


class _Verbatim(str):
    def __repr__(self) -> str:
        return str(self)


def _markdown(docstring: str) -> str:
    def section(match: re.Match[str]) -> str:
        if match[1] not in _HEADINGS:
            return f"**{match[1]}:** {' '.join(match[2].split())}\n"
        rows = [(", ".join(f"`{name}`" for name in names), text) for names, text in _rows(match[2])]
        return _table(_HEADINGS[match[1]], rows)

    parts = _EXAMPLE.split(docstring)
    parts[::2] = [_SECTIONS.sub(section, _escaped(prose)) for prose in parts[::2]]
    parts[1::2] = [f"```pycon\n{textwrap.dedent(code).rstrip()}\n```\n" for code in parts[1::2]]
    text = "".join(parts)
    return re.sub(r"\bdocs/([\w-]+\.md)", r"[\1](../\1)", text)


def _rows(body: str) -> list[tuple[list[str], str]]:
    """Several arguments may share an entry, as in `sweeps, runs: As in sample`."""
    entries = re.findall(r"^    (\S[^:\n]*): (.*(?:\n {8}.*)*)", body, re.M)
    return [(names.replace("*", "").split(", "), " ".join(text.split())) for names, text in entries]


def _escaped(text: str) -> str:
    """Formulas are plain text, in which Markdown must find no emphasis, tag or cell."""
    parts = _CODE.split(text)
    for i in range(0, len(parts), 2):
        parts[i] = re.sub(r"[*|]|_(?=\W)|(?<!\w)_", lambda match: f"\\{match[0]}", parts[i])
        parts[i] = parts[i].replace("<", "&lt;")
    return "".join(parts)


def _table(heading: str, rows: list[tuple[str, str]]) -> str:
    return "".join(f"| {a} | {b} |\n" for a, b in [(heading, "meaning"), ("---", "---"), *rows])


def _command_line(undocumented: list[str]) -> str:
    group = importlib.import_module("jaxpt.cli")._commands
    parts = ["# The command line", "`python -m jaxpt` is the same as `jaxpt`."]
    parts += _command(click.Context(group, info_name="jaxpt"), undocumented)
    return "\n\n".join(parts) + "\n"


def _command(context: click.Context, undocumented: list[str]) -> Iterator[str]:
    command, path = context.command, context.command_path
    yield f"## `{path}`"
    yield f"```text\n{path} {' '.join(command.collect_usage_pieces(context))}\n```"
    yield _escaped(inspect.cleandoc(command.help or ""))
    rows = []
    for option in command.params:
        if isinstance(option, click.Option) and (record := option.get_help_record(context)):
            undocumented += [] if option.help else [f"{path} {option.opts[-1]}"]
            flags, text = record
            if isinstance(option.type, click.Choice):
                flags = flags.partition(" [")[0]
                text = f"One of {', '.join(map(str, option.type.choices))}. {text}"
            rows.append((f"`{flags}`", _escaped(text)))
    if rows:
        yield _table("option", rows)
    for name, inner in getattr(command, "commands", {}).items():
        yield from _command(click.Context(inner, context, name), undocumented)
