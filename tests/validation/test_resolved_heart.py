"""The assist pump on up to a million unknowns, and the thesis's pump at its intended Re."""

import json

import pytest
from support import PUMP_3D, ROOT, command_line, start, summary

pytestmark = [pytest.mark.validation, pytest.mark.heart]

PUMP, FOLDER = PUMP_3D.with_name("assist_pump.toml"), ROOT / "runs" / "heart"
RATIO = 1.6
# Each fine run begins with the flow that has settled on the coarse variant.
COARSE = "parameters.detail=0, mesh.refinement=1, time.step='period / steps', flow.initial=0"
SETTLED = (
    f"data.settled={{field='velocity', at='period', changes={{{COARSE}}}}}",
    "flow.initial=settled",
)


def resumed(command, case, name, *flags, sets=()):
    """The folder of a command, which takes up what an earlier attempt has left there."""
    words = command_line(
        command, case, "--out", FOLDER / name, "--resume", *flags, sets=sets, ranks=2
    )
    assert start(words, stdout=None, stderr=None).wait() == 0
    return FOLDER / name


@pytest.fixture(scope="module")
def sinusoid():
    return resumed("refine", PUMP, "sinusoid", "--ratio", RATIO, sets=SETTLED)


@pytest.fixture(scope="module")
def optimum():
    return resumed("optimize", PUMP, "optimum")


def test_the_optimum_is_confirmed_on_the_cases_own_mesh(optimum):
    found = summary(optimum)
    print(json.dumps(found["corrections"], indent=1))
    assert found["unknowns"] >= 100_000
    assert found["constraints_met"]
    assert found["objective"] < found["initial_objective"]


def test_the_sinusoids_haemolysis_settles(sinusoid):
    middle, finest = (summary(sinusoid / f"level-{number}") for number in (2, 3))
    assert finest["unknowns"] >= 1_000_000
    index = [level["totals"]["haemolysis_percent"] for level in (middle, finest)]
    assert index[0] == pytest.approx(index[1], rel=0.1)


def test_on_the_finest_mesh_the_optimum_spares_a_quarter_of_the_haemolysis(sinusoid, optimum):
    plain = summary(sinusoid / "level-3")
    sets = (*SETTLED, f"mesh.refinement={RATIO**2:.12g}", f"time.step=period / {plain['steps']}")
    best = summary(resumed("simulate", PUMP, "finest", "--control", optimum, sets=sets))
    for name, found in (("sinusoid", plain), ("optimum", best)):
        print(f"{name}: {found['totals']}; a beat earlier, {found['beat_before']['totals']}")
    assert best["totals"]["stroke_mL"] == pytest.approx(plain["totals"]["stroke_mL"], rel=0.01)
    assert best["quantities"]["dye_left"] <= plain["quantities"]["dye_left"] + 0.005
    assert best["totals"]["haemolysis_percent"] <= 0.75 * plain["totals"]["haemolysis_percent"]


def test_the_thesis_pump_is_optimised_at_a_reynolds_number_of_756():
    sets = ("parameters.Re=756", "parameters.period=0.536", "parameters.steps=40")
    sets += ("mesh.spacing=0.032", "continuation.stages=[{mesh.spacing=0.1}]")
    sets += ("optimizer.tolerance=0.01", "continuation.carry_tolerance=true")
    found = summary(resumed("optimize", PUMP_3D, "thesis", sets=sets))
    print(found["objective"], found["totals"])
    assert found["unknowns"] >= 200_000
    assert found["status"] == "converged"
