"""A hook of MkDocs that turns LaTeX into MathML, which browsers typeset with no script."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.pages import Page

log = get_plugin_logger("equations")

# How the extension `arithmatex` marks what stood between dollars.
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
CODE = re.compile(r"<code\b.*?</code>", re.S)
ENVIRONMENTS = {"aligned", "array", "cases", "matrix", "pmatrix", "bmatrix"}


def mathml(latex: str, display: str) -> str:
    """The converter passes over most mistakes in silence, so they are looked for here."""
    braces = re.sub(r"\\.", "", latex)
    if braces.count("{") != braces.count("}"):
        raise ValueError("its braces do not pair up")
    if unknown := set(re.findall(r"\\begin\{(.*?)\}", latex)) - ENVIRONMENTS:
        raise ValueError(f"{min(unknown)} is none of {', '.join(sorted(ENVIRONMENTS))}")
    # The converter knows `aligned` by this name only.
    markup: str = convert(latex.replace("{aligned}", "{align*}"), display=display)
    if command := re.search(r"\\[a-zA-Z]+", markup):
        raise ValueError(f"{command[0]} is unknown")
    return markup


def on_page_content(content: str, page: Page, **_: object) -> str:
    def typeset(marked: re.Match[str]) -> str:
        tag, latex = marked[1], html.unescape(marked[2]).strip()
        try:
            markup = mathml(latex, "block" if tag == "div" else "inline")
        except Exception as error:  # The converter's errors share no narrower base.
            log.warning(f"{page.file.src_uri}: cannot typeset {latex}: {error!r}")
            return ""
        return f'<{tag} class="equation">{markup}</{tag}>'

    content = MARKED.sub(typeset, content)
    if stray := re.search(r".{0,40}\$.{0,40}", CODE.sub("", content)):
        log.warning(
            f"{page.file.src_uri}: cannot typeset the dollar in {stray[0]!r}. Put no space just "
            "inside $...$, and a blank line before and after $$...$$."
        )
    return content
