"""The manual's references are up to date, its links lead somewhere, and its examples run."""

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
    "mesh.spacing=0.0": ("mesh.spacing=0.3",),
    "--control runs/coarse": (*BRIEF, "time.step=1/8"),
    "frames/": BRIEF,
}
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
    """In one folder and in order. A page's Python is one program, which runs last."""
    supply_files(tmp_path)
    program = ""
    for language, text in blocks(page):
        if language == "python":
            program += text
        elif language == "toml" and (named := re.match(r"# (?:add to )?(\w+\.toml)\n", text)):
            with (tmp_path / named[1]).open("a") as file:
                file.write(text)
        elif language == "toml":
            host = next((v for k, v in HOSTS.items() if text.startswith(k)), PINWHEEL.read_text())
            table = changed(tomllib.loads(host), tomllib.loads(text))
            check_variants(from_table(table, tmp_path / "excerpt.toml"))
        else:
            assert language == "sh"
            for line in text.replace("\\\n", "").splitlines():
                run_line(line, tmp_path)
    if program:
        (tmp_path / "example.py").write_text(program)
        finish(start([sys.executable, "example.py"], cwd=tmp_path))


def supply_files(folder):
    """What the pages take their readers to have."""
    (folder / "frames").mkdir()
    for number, frame in enumerate(known_flows.frames("shear layer", 1, shape=(32, 32))[0]):
        Image.fromarray(np.uint8(255 * frame.clip(0, 1))).save(folder / f"frames/{number}.png")
    (folder / "pulse.csv").write_text("0, 1\n0.8, 1\n")
    (folder / "scans").mkdir()
    for name in ("artery.stl", "scans/0.stl", "scans/1.stl"):
        (folder / name).write_text("solid\n")
    # Measurements are only looked for here. Their readers have tests of their own.
    scans = [f"{name}.nii.gz" for name in ("aorta", "muscle", "phase_1", "phase_2", "phase_3")]
    for name in ("plane.csv", "run3.h5", "run3/B1.txt", "dicom/1.dcm", *scans):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("x,y,u,v\n0,0,1,0\n")


def run_line(line, folder):
    if line.startswith(RUN_ELSEWHERE):
        return
    words = shlex.split(line.removeprefix("scripts/with-stack "), comments=True)
    for path in bundled_cases().values():
        if path.name in words and not (folder / path.name).exists():
            (folder / path.name).write_bytes(path.read_bytes())
    words += [f"--set={each}" for key, sets in SHORTENED.items() if key in line for each in sets]
    words += ["--dry-run"] * ("submit" in words)
    match words:
        case ["thermoflow", *arguments]:
            thermoflow(*arguments, cwd=folder)
        case ["mpiexec", "-n", ranks, "thermoflow", *arguments]:
            thermoflow(*arguments, ranks=int(ranks), cwd=folder)
        case _:
            assert words[0] == "make"
            finish(start([*words, "-C", ROOT, f"DEMO_FOLDER={folder / 'demo'}"], cwd=folder))
