"""The manual builds into a site that works from a disk, and its mistakes stop the build."""

import shutil

import pytest
from playwright.sync_api import sync_playwright
from support import ROOT, finish, start

FLAGS = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
EQUATIONS = r"""# Home

A speed $u_i < 2 \nu$, a price of `$5`, and [a case](../cases/duct.toml) in [a folder](../cases).

$$
\begin{aligned}
\frac{\partial u}{\partial t} &= \nu \nabla^2 u \\
\nabla \cdot u &= 0
\end{aligned}
$$
"""


def build(project, site, status=0):
    command = ["mkdocs", "build", "--site-dir", site]
    return finish(start(command, {"NO_MKDOCS_2_WARNING": "1"}, cwd=project), status)


def small_project(folder, pages):
    """A manual with the real one's settings, whose navigation has one page."""
    settings = (ROOT / "mkdocs.yml").read_text().partition("\nnav:")[0]
    shutil.copytree(ROOT / "scripts" / "site_hooks", folder / "scripts" / "site_hooks")
    files = {"mkdocs.yml": settings + "\nnav: [index.md]\n", "cases/duct.toml": "cells = 17\n"}
    for name, text in (files | {f"docs/{name}": text for name, text in pages.items()}).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    shutil.copy(ROOT / "docs" / "site.css", folder / "docs")
    return folder


@pytest.fixture
def page():
    """A page of a browser with no network, which must not ask for one or raise an error."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "the tests need Chromium on the path"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        opened, requests, errors = browser.new_page(offline=True), [], []
        opened.on("request", lambda request: requests.append(request.url))
        opened.on("pageerror", lambda error: errors.append(error))
        yield opened
        browser.close()
    assert [url for url in requests if not url.startswith(("file:", "blob:", "data:"))] == []
    assert errors == []


def test_the_manual_builds_and_can_be_searched_without_a_network(tmp_path, page):
    build(ROOT, tmp_path)
    page.goto((tmp_path / "index.html").as_uri())
    parts = [text.strip() for text in page.locator(".md-tabs__link").all_inner_texts()]
    assert parts == ["Home", "Tutorials", "How-tos", "Explanation", "Reference"]
    page.get_by_placeholder("Search").press_sequentially("roughness")
    page.locator(".md-search-result__link[href*='warnings.html']").first.click(timeout=120_000)
    page.wait_for_url("**/warnings.html*")


def test_equations_are_typeset_and_files_beside_the_manual_are_shown(tmp_path, page):
    build(small_project(tmp_path, {"index.md": EQUATIONS}), tmp_path / "site")
    page.goto((tmp_path / "site" / "index.html").as_uri())
    assert page.locator("math").count() == 2 and page.locator("mtr").count() == 2
    above, below = (part.bounding_box() for part in page.locator("mfrac > *").all())
    assert above["y"] + above["height"] <= below["y"]
    page.get_by_role("link", name="a folder").click()
    page.get_by_role("link", name="duct.toml").click()
    assert "cells = 17" in page.locator("article").inner_text()


@pytest.mark.parametrize(
    ("pages", "complaints"),
    [
        (
            {"index.md": "[a](gone.md) [b](#nowhere) [c](../cases/lost.toml)", "extra.md": "# E"},
            ["gone.md", "#nowhere", "lost.toml", "extra.md"],
        ),
        (
            {"index.md": r"$\nonsense u$, $\frac{a}{b$, $u^$ and $ v $"},
            ["nonsense is unknown", "braces do not pair up", "typeset u^", "the dollar in"],
        ),
    ],
    ids=["links", "equations"],
)
def test_each_mistake_stops_the_build(tmp_path, pages, complaints):
    output = build(small_project(tmp_path, pages), tmp_path / "site", status=1)
    assert f"Aborted with {len(complaints)} warnings" in output
    assert [complaint for complaint in complaints if complaint not in output] == []
