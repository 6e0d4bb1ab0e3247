"""The MkDocs hook: it adds the README, the notebooks and the reference to the pages in docs/.

Pages link to each other by their paths in the repository, so that they work as plain Markdown.
Here those links are turned into paths on the site.
"""

import fnmatch
import logging
import posixpath
import re
from pathlib import Path
from typing import Any

import notebook_pages
import reference_pages
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
_MOVED = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "notebooks": "notebooks/index.md",
}
# Code is matched too, so that what looks like a link within it is passed over.
_CODE_OR_LINK = re.compile(r"(?s:^```.*?^```)|`[^`\n]*`|\]\((?![a-z]+:)([^)#\s]+)", re.M)
_OUTSIDE_ASSET = re.compile(r'<(?:img|script|link|iframe)[^>]* (?:src|href)="((?:\w+:)?//[^"]*)')

log = logging.getLogger("mkdocs.hooks")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """`sources` holds each page or picture under its path in the repository."""
    sources: dict[str, str | bytes] = {}
    for file in list(files.documentation_pages()):
        sources[f"docs/{file.src_uri}"] = file.content_string
        files.remove(file)
    sources |= {name: (ROOT / name).read_text("utf-8") for name in _MOVED if name.endswith(".md")}
    sources |= notebook_pages.pages(ROOT / "notebooks")
    reference, undocumented = reference_pages.pages()
    for name in undocumented:
        log.warning("the reference says nothing of %s; describe it in its docstring or help", name)
    sources |= {f"docs/reference/{name}": text for name, text in reference.items()}
    sources["docs/api.md"] = f"{sources['docs/api.md']!s}\n{reference_pages.contents(reference)}"

    linked: set[str] = set()
    for path, content in sources.items():
        if isinstance(content, str):
            content = _relinked(content, path, linked)
        files.append(File.generated(config, _on_site(path), content=content))
    for path in sorted(linked):
        if _on_site(path) not in files.src_uris and (ROOT / path).is_file():
            files.append(File.generated(config, _on_site(path), abs_src_path=str(ROOT / path)))
    config.nav = _expanded(config.nav, [file.src_uri for file in files.documentation_pages()])
    return files


def on_post_page(output: str, *, page: Page, config: MkDocsConfig) -> None:
    for address in _OUTSIDE_ASSET.findall(output):
        log.warning("%s would load %s from another host", page.file.src_uri, address)


def _on_site(path: str) -> str:
    return _MOVED.get(path, re.sub(r"\.ipynb$", ".md", path.removeprefix("docs/")))


def _relinked(text: str, source: str, linked: set[str]) -> str:
    def relink(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), match[1]))
        linked.add(target)
        return "](" + posixpath.relpath(
            _on_site(target), posixpath.dirname(_on_site(source)) or "."
        )

    return _CODE_OR_LINK.sub(relink, text)


def _expanded(nav: Any, pages: list[str]) -> list[Any]:
    """Replace each pattern in the navigation by the pages that match it."""
    entries: list[Any] = []
    for entry in nav:
        if isinstance(entry, str):
            entries += fnmatch.filter(pages, entry)
        else:
            ((title, inner),) = entry.items()
            entries.append({title: _expanded(inner, pages) if isinstance(inner, list) else inner})
    return entries
