"""What `check` says of the Courant number, and which scheme it recommends."""

import numpy as np
import pytest
from support import make_problem, thermoflow

# Its cells are 0.25 wide.
DUCT = """
mesh = { shape = "rectangle", size = [2, 1], cells = [8, 4] }
time = { end = 1, step = 0.1, scheme = "coupled" }
flow.viscosity = 1
[boundaries]
lid = { on = "top", velocity = 0 }
floor = { on = "bottom", velocity = 0 }
inlet = { on = "left", velocity = ["12 * t * y * (1 - y)", 0] }
outlet = { on = "right", velocity.traction = 0 }
"""
PUMPED = (
    "boundaries.inlet.velocity=0",
    "boundaries.floor.velocity={displacement=[0, '0.9 * t * x * (2 - x)']}",
)


def lines(*overrides):
    return dict(make_problem(DUCT, *overrides).diagnosis())


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("settings", "speed", "place"),
    [
        ((), 3, "boundaries.inlet"),
        (("flow.initial=[3, 4]",), 5, "initial flow"),
        (PUMPED, 0.9 * 4 / 3, "through right"),
        (
            (PUMPED[0], "boundaries.floor.velocity={displacement=[0, '0.2 * t * sin(pi * x)']}"),
            0.2,
            "boundaries.floor",
        ),
    ],
)
def test_it_is_the_highest_speed_times_the_step_over_the_cell(settings, speed, place):
    number, where = lines(*settings)["Courant"].split(" ", 1)
    assert np.isclose(float(number), speed * 0.1 / 0.25, rtol=5e-3) and place in where


@pytest.mark.parametrize(
    ("setting", "advice"),
    [
        ("time.step=0.1", '"projection" is recommended, as'),
        (
            "time.step=0.5",
            '"coupled" is recommended at such long steps',
        ),
        (
            "boundaries.lid.velocity={tension=1}",
            '"coupled" is recommended, since boundaries.lid.velocity needs it',
        ),
        ("boundaries.inlet.velocity={traction='-n'}", '"projection" is recommended if'),
    ],
)
def test_the_advice_follows_the_step_and_the_features(setting, advice):
    assert lines(setting)["scheme"].startswith(advice)


def test_check_prints_both(tmp_path):
    (case := tmp_path / "duct.toml").write_text(DUCT)
    output = thermoflow("check", case, sets=["time.step=0.5"])
    assert "Courant     6 on boundaries.inlet" in output and "suits a time.step of 0.083" in output


def test_projection_is_doubted_where_viscosity_spreads_far_in_a_step():
    """The duct is 2 by 1, so its hydraulic diameter is 4/3."""
    assert f"spreads over {0.1**0.5 * 3 / 4:.2g} hydraulic diameters" in lines()["scheme"]
    assert "viscosity" not in lines("flow.density=100")["scheme"]
