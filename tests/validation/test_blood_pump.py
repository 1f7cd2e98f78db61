"""What optimising gains in the blood pumps, and in the thesis's pump under a constraint."""

import numpy as np
import pytest
from support import BLOOD_PUMP, BLOOD_PUMP_2D, CASES, PUMP_2D, QUIET, results, run

pytestmark = pytest.mark.validation


def figures(found):
    washout = found["constraints"]["washout"]["highest"]
    return found["totals"] | {"dye_left": washout, "beat_change": found["beat_change"]}


@pytest.mark.parametrize(
    ("case", "finer"),
    [
        (BLOOD_PUMP_2D, ("mesh.spacing=0.002", "parameters.steps=60")),
        (BLOOD_PUMP, ("mesh.spacing=0.0065",)),
    ],
    ids=["2D", "3D"],
)
def test_the_optimised_stroke_spares_a_quarter_of_the_haemolysis(case, finer, tmp_path):
    run("optimize", case, tmp_path / "best", *QUIET)
    for name, mesh in (("own", ()), ("finer", finer)):
        plain, best = (
            figures(run("simulate", case, tmp_path / f"{name}{n}", *QUIET, *mesh, control=control))
            for n, control in enumerate((None, tmp_path / "best"))
        )
        print(name, plain, best)
        assert best["stroke"] == pytest.approx(plain["stroke"], rel=1e-3)
        assert plain["stroke"] == pytest.approx(50e-6, rel=0.06)
        assert best["haemolysis_percent"] <= 0.75 * plain["haemolysis_percent"]
        assert best["dye_left"] <= plain["dye_left"] + 1e-3


def test_a_constrained_flow_is_delivered_with_less_shear_than_the_flat_profile(tmp_path):
    sets = (
        *(*QUIET, "constraints.flow={value='flow_rate - wanted', equals=0}", "parameters.a_d=0"),
        *("controls.drive.initial=['waveform', 0]", "optimizer.max_iterations=30"),
    )
    flat, best = (run(c, PUMP_2D, tmp_path / c, *sets) for c in ("simulate", "optimize"))
    before, after = (
        results(tmp_path / c).isel(time=slice(1, None)) for c in ("simulate", "optimize")
    )
    miss = np.abs(after.flow_rate - after.wanted).max().item()
    print(miss, flat["totals"], best["totals"])
    assert miss < 1e-6
    assert after.squared_shear.sum() < before.squared_shear.sum()


def test_taylor_orders_through_motion_and_blood_at_second_order_in_time(tmp_path):
    found = run("verify", CASES / "bellows.toml", tmp_path, *QUIET, "time.order=2", ranks=2)
    print(found["gradient_order"], found["hessian_order"])
    assert found["gradient_order"] >= 1.9 and found["hessian_order"] >= 2.8
