"""The manual's references are up to date, its links lead somewhere, and its examples run."""

import ast
import re
import shlex
import sys
import tomllib

import known_flows
import numpy as np
import pytest
from PIL import Image
from references import FOLDER, references
from support import PINWHEEL, QUIET, ROOT, finish, start, thermoflow

from thermoflow.case.data.variants import changed, check_variants
from thermoflow.case.loader import from_table
from thermoflow.starters.bundled import bundled_cases

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
# `make test` is this, and test_installation.py tries the other two.
RUN_ELSEWHERE = ("make test", "pip install", "scripts/with-stack bash")
# Commands that name these would take minutes, so they get further flags. All others run as written.
BRIEF = (*QUIET, "optimizer.max_iterations=0")
SHORTENED = {
    "blood_pump_2d.toml": (*BRIEF, "parameters.steps=5", "mesh.spacing=0.01", "cycle.beats=2"),
    "assist_pump.toml": (
        *QUIET,
        "time.end=0.008",
        "output.times-",
        "surrogate-",
        "cycle={period=0.8, phases={systole=0.4, diastole=0.6}}",
    ),
    "pump_3d.toml": (*BRIEF, "parameters.steps=4"),
    "crime.toml": BRIEF,
    "interpolation.toml": BRIEF,
    "match_1.toml": BRIEF,
    "mesh.spacing=0.0": ("mesh.spacing=0.3",),
    "--control runs/coarse": (*BRIEF, "time.step=1/8"),
    "frames/": BRIEF,
}
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?")
QUOTED_WITHIN = 0.01
# An excerpt of a case is merged into its page's host, or else into the pinwheel.
SQUARE = """
mesh = { shape = "rectangle", cells = 4 }
time = { end = 0.04, step = 0.04, scheme = "coupled" }
"""
SCALAR = """
time.scheme = "steady"
scalars.c = { diffusivity = 1, source = "-c" }
"""
PARTS = f"""{SCALAR}
mesh = {{ shape = "parts", spacing = 1, parts.a.box = [[0, 0, 0], [1, 1, "height"]] }}
parameters.height = 1
"""
DUCT = """
mesh = { shape = "rectangle", size = [4, 1], cells = 4, boundaries.inlet = "x == 0" }
time = { end = 0.8, step = 0.1, scheme = "coupled" }
flow.viscosity = 1
controls.inflow = { on = "inlet", initial = [0, 0] }
boundaries.a = { on = "inlet", velocity = "inflow" }
boundaries.b = { on = ["top", "bottom"], velocity = 0 }
boundaries.c = { on = "right", velocity.traction = 0 }
"""
PRIOR = "deviation = 1, correlation_length = 1, correlation_time = 1"
MEASURED = DUCT + 'measurements.piv = { file = "plane.csv", noise = 1 }\n'
HOSTS = {
    '[mesh]\nfile = "artery.stl"\nscale = 0.001\nspacing = 0.001\nrefine': SCALAR,
    "[truth": DUCT,
    "[uncertainty]": MEASURED.replace("[0, 0] }", "[0, 0], " + PRIOR + " }"),
    "[controls.inflow]  ": DUCT.replace("flow.viscosity = 1", 'flow.viscosity = "viscosity"'),
    "[mesh.": PARTS,
    "[scalars.cells]": SQUARE + "scalars.signal.diffusivity = 1\ncontrols.food = {}",
    "[states.": SQUARE
    + "flow.viscosity = 1\nboundaries.a = {on=['left', 'top', 'bottom'], velocity=0}",
    "[valves.": SQUARE
    + "flow.viscosity = 1\nboundaries.a = {on=['left', 'right', 'top', 'bottom'], velocity=0}",
    "[data.frames]": SQUARE + "flow.viscosity = 1",
    "[conservation_law]\nflux": 'mesh = { shape = "interval", cells = 9 }\ntime.end = 1',
    "mesh = {": "",
}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S)


def borrowed_case(page):
    """The blocks of the case that a page takes from another, if it says that it does."""
    source = re.search(r"This page uses `\w+\.toml` from \[.*?\]\((.*?)\)", page.read_text())
    found = blocks(page.parent / source[1]) if source else []
    return [(language, text) for language, text in found if language == "toml"]


def test_the_references_are_those_of_the_code():
    found = {each.name: each.read_text() for each in FOLDER.iterdir()}
    assert found == references(), "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", [each for each in PAGES if blocks(each)], ids=lambda p: p.stem)
def test_examples_run(page, tmp_path):
    """In one folder and in order. A page's Python is one program, which runs last.

    A block of `text` quotes lines that the last block of commands prints.
    """
    supply_files(tmp_path)
    program = printed = ""
    for language, text in [*borrowed_case(page), *blocks(page)]:
        if language == "python":
            program += text
        elif language == "toml" and (named := re.match(r"# (?:add to )?(\w+\.toml)\n", text)):
            with (tmp_path / named[1]).open("a") as file:
                file.write(text)
        elif language == "toml":
            host = next((v for k, v in HOSTS.items() if text.startswith(k)), PINWHEEL.read_text())
            table = changed(tomllib.loads(host), tomllib.loads(text))
            check_variants(from_table(table, tmp_path / "excerpt.toml"))
        elif language == "text":
            assert not_printed(text, printed) == [], printed
        else:
            assert language == "sh"
            lines = text.replace("\\\n", "").splitlines()
            printed = "".join(run_line(line, tmp_path) for line in lines)
    if program:
        (tmp_path / "example.py").write_text(program)
        finish(start([sys.executable, "example.py"], cwd=tmp_path))


def not_printed(quoted, printed):
    """The quoted lines that no printed one begins with. Numbers may be rounded."""

    def parts(line):
        """Its text without numbers and spaces, and its numbers."""
        numbers = [float(number.replace(",", "")) for number in NUMBER.findall(line)]
        return "".join(NUMBER.sub("#", line).split()), numbers

    def is_printed(line):
        text, numbers = parts(line)
        close = pytest.approx(numbers, rel=QUOTED_WITHIN)
        others = map(parts, printed.splitlines())
        return any(
            said.startswith(text) and found[: len(numbers)] == close for said, found in others
        )

    return [line for line in quoted.splitlines() if not is_printed(line)]


def test_a_quotation_with_another_number_or_word_is_noticed():
    quoted = "drag = 5.56\nlift = 0.011\ncells 1,730\nthrust = 5.56"
    printed = "drag = 5.564926\nlift = 1.02e-02\ncells   1,733 in 2D\n"
    assert not_printed(quoted, printed) == ["lift = 0.011", "thrust = 5.56"]


def test_the_messages_under_troubleshooting_are_those_of_the_source():
    """They are the first lines of its entries, where "..." stands for what varies."""
    package = (ast.parse(path.read_text()) for path in (ROOT / "thermoflow").rglob("*.py"))
    texts = [
        node.value for tree in package for node in ast.walk(tree) if type(node) is ast.Constant
    ]
    scripts = [ROOT / "scripts" / "stack.sh", *(ROOT / "thermoflow").rglob("*.sh")]
    texts += [path.read_text() for path in scripts]
    source = "\n".join(text for text in texts if isinstance(text, str))
    messages = re.findall(r"^> `(.*)`", (ROOT / "docs" / "troubleshooting.md").read_text(), re.M)
    parts = [part.strip() for message in messages for part in message.split("...")]
    assert len(messages) > 20
    assert [part for part in parts if part not in source] == []


def supply_files(folder):
    """What the pages take their readers to have."""
    (folder / "frames").mkdir()
    for number, frame in enumerate(known_flows.frames("shear layer", 1, shape=(32, 32))[0]):
        Image.fromarray(np.uint8(255 * frame.clip(0, 1))).save(folder / f"frames/{number}.png")
    (folder / "pulse.csv").write_text("0, 1\n0.8, 1\n")
    (folder / "scans").mkdir()
    for name in ("artery.stl", "scans/0.stl", "scans/1.stl"):
        (folder / name).write_text("solid\n")
    (folder / "vessel.stl").write_text(open_tube(radius=2, length=12))
    # Measurements are only looked for here. Their readers have tests of their own.
    scans = [f"{name}.nii.gz" for name in ("aorta", "muscle", "phase_1", "phase_2", "phase_3")]
    for name in ("plane.csv", "run3.h5", "run3/B1.txt", "dicom/1.dcm", *scans):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("x,y,u,v\n0,0,1,0\n")


def open_tube(radius, length, sides=48, rings=12):
    """The text of an STL file of a tube along x."""

    def vertex(ring, side):
        angle = 2 * np.pi * (side % sides) / sides
        return f"vertex {length * ring / rings} {radius * np.cos(angle)} {radius * np.sin(angle)}\n"

    facets = [
        "".join(vertex(ring + along, side + around) for along, around in corners)
        for ring in range(rings)
        for side in range(sides)
        for corners in ([(0, 0), (0, 1), (1, 1)], [(0, 0), (1, 1), (1, 0)])
    ]
    loops = (f"facet normal 0 0 0\nouter loop\n{facet}endloop\nendfacet\n" for facet in facets)
    return f"solid\n{''.join(loops)}endsolid\n"


def run_line(line, folder):
    """What the line prints."""
    if line.startswith(RUN_ELSEWHERE):
        return ""
    words = shlex.split(line.removeprefix("scripts/with-stack "), comments=True)
    for path in bundled_cases().values():
        if path.name in words and not (folder / path.name).exists():
            (folder / path.name).write_bytes(path.read_bytes())
    words += [f"--set={each}" for key, sets in SHORTENED.items() if key in line for each in sets]
    words += ["--dry-run"] * ("submit" in words)
    match words:
        case ["thermoflow", *arguments]:
            return thermoflow(*arguments, cwd=folder)
        case ["mpiexec", "-n", ranks, "thermoflow", *arguments]:
            return thermoflow(*arguments, ranks=int(ranks), cwd=folder)
        case _:
            assert words[0] == "make"
            return finish(start([*words, "-C", ROOT, f"DEMO_FOLDER={folder / 'demo'}"], cwd=folder))
