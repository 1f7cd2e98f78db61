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
# Single and double bars but those of \left and \right, and the Greek capitals.
BAR = re.compile(r'<mo(?: fence="false")?(?: stretchy="false")?>(&#x0007C;|&#x02016;)</mo>')
CAPITAL = re.compile(r"<mi>(&#x003(?:9[1-9A-F]|A[0-9]);)</mi>")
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
    # LaTeX sets bars tight and these capitals upright, and browsers do neither unasked.
    markup = BAR.sub(r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', markup)
    return CAPITAL.sub(r'<mi mathvariant="normal">\1</mi>', markup)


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
