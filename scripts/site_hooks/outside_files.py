"""A hook of MkDocs that gives a page to each file or folder outside docs/ that the manual links to.

A link such as `../cases/boussinesq/pinwheel.toml` thus works both on GitHub and in the site.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

FOLDER = "repository"
LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+")
PICTURES = (".png", ".jpg", ".svg", ".gif")

# For each page, the file or folder that its links are relative to.
link_bases: dict[str, Path] = {}


def address(path: Path, docs: Path) -> str:
    """Where a file or folder of the repository is among the site's sources."""
    if path.is_relative_to(docs):
        return path.relative_to(docs).as_posix()
    # MkDocs would make a README its folder's index, under another name.
    ending = "" if path.suffix in PICTURES else ".md"
    return f"{FOLDER}/{path.relative_to(docs.parent).as_posix()}{ending}"


def linked_paths(markdown: str, base: Path) -> Iterator[Path]:
    for link in LINK.findall(markdown):
        yield Path(os.path.normpath(base / link))


def as_markdown(path: Path, root: Path) -> str:
    """A folder as a list of its files, and any text but Markdown as a listing."""
    title = f"# `{path.relative_to(root).as_posix()}`\n\n"
    if path.is_dir():
        names = sorted(child.name for child in path.iterdir() if child.name[0] not in "._")
        return title + "".join(f"- [`{name}`]({name})\n" for name in names)
    if path.suffix == ".md":
        return path.read_text()
    language = path.suffix.lstrip(".") or "text"
    return f"{title}````{language}\n{path.read_text(errors='replace')}\n````\n"


def on_files(files: Files, config: MkDocsConfig) -> None:
    docs = Path(config.docs_dir)
    link_bases.clear()
    waiting: list[Path] = []
    for page in files.documentation_pages():
        link_bases[page.src_uri] = (docs / page.src_uri).parent
        waiting += linked_paths(page.content_string, link_bases[page.src_uri])
    while waiting:
        path = waiting.pop()
        if not is_outside(path, docs) or files.get_file_from_path(uri := address(path, docs)):
            continue
        if path.suffix in PICTURES:
            files.append(File.generated(config, uri, abs_src_path=str(path)))
            continue
        markdown = as_markdown(path, docs.parent)
        files.append(File.generated(config, uri, content=markdown))
        if path.is_dir() or path.suffix == ".md":
            link_bases[uri] = path if path.is_dir() else path.parent
            waiting += linked_paths(markdown, link_bases[uri])


def is_outside(path: Path, docs: Path) -> bool:
    return path.exists() and path.is_relative_to(docs.parent) and not path.is_relative_to(docs)


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, **_: object) -> str:
    docs, uri = Path(config.docs_dir), page.file.src_uri
    if uri not in link_bases:
        return markdown

    def redirected(link: re.Match[str]) -> str:
        path = Path(os.path.normpath(link_bases[uri] / link[0]))
        if not (path.exists() and path.is_relative_to(docs.parent)):
            return link[0]  # MkDocs reports it.
        return os.path.relpath(address(path, docs), Path(uri).parent)

    return LINK.sub(redirected, markdown)
