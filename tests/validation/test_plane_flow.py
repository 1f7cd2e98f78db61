"""Pressure and wall shear of a plane flow, from sparse and noisy vectors with gaps."""

import tomllib

import numpy as np
import pytest
import tomli_w
from support import QUIET, ROOT, last_quantities, run

pytestmark = pytest.mark.validation

PLANE_FLOW = ROOT / "cases" / "measurements" / "plane_flow.toml"
# The relative error that each answer may have. Nothing is measured near the eddy's point.
LIMITS = {
    "flow_rate": 0.03,
    "pressure_drop": 0.10,
    "mean_wall_shear": 0.05,
    "floor_drag": 0.10,
    "eddy_speed": 0.10,
}
BRIEF = (*QUIET, "uncertainty.samples=0")


def without(*tables):
    case = tomllib.loads(PLANE_FLOW.read_text())
    return {name: table for name, table in case.items() if name not in tables}


def compared(summary, truth):
    """Each answer's error, as a share of the true value and in standard deviations."""
    errors = {}
    for name, true in truth.items():
        found = summary["uncertainty"]["quantities"][name]
        error = found["value"] - true
        errors[name] = error / abs(true), error / found["deviation"]
        print(f"{name}: {found['value']:.5g} +/- {found['deviation']:.2g}, truly {true:.5g}")
    return errors


def test_the_true_flow_has_settled():
    case = tomli_w.dumps(without("truth", "measurements", "uncertainty"))
    changes = without()["truth"]["changes"]
    inflow = f"controls.inflow.initial={changes['controls']['inflow']['initial']}"
    own = changes["mesh"]["refinement"]
    fit, true, finer = (last_quantities(case, inflow, f"mesh.refinement={n}") for n in (1, own, 4))
    for name in LIMITS:
        print(f"{name}: {fit[name]:.5g}, {true[name]:.5g}, {finer[name]:.5g}")
        assert true[name] == pytest.approx(finer[name], rel=0.003)


def test_the_fit_finds_the_answers_within_its_error_bars(tmp_path):
    summary = run("optimize", PLANE_FLOW, tmp_path, *QUIET)
    truth = {name: summary["true_quantities"][name] for name in LIMITS}
    for name, (relative, in_deviations) in compared(summary, truth).items():
        assert abs(relative) < LIMITS[name]
        assert abs(in_deviations) < 1.96
    assert truth["eddy_speed"] < 0
    assert summary["measurements"]["piv"]["misfit_ratio"] == pytest.approx(1, abs=0.2)
    assert summary["warnings"] == []


def test_the_error_bars_match_the_scatter_over_other_noise_and_gaps(tmp_path):
    draws = []
    for seed in range(1, 9):
        summary = run("optimize", PLANE_FLOW, tmp_path / str(seed), *BRIEF, f"truth.seed={seed}")
        draws.append(compared(summary, {name: summary["true_quantities"][name] for name in LIMITS}))
    for name, limit in LIMITS.items():
        relative, in_deviations = np.sqrt(np.mean([np.square(draw[name]) for draw in draws], 0))
        print(f"{name}: RMS error {relative:.1%}, or {in_deviations:.2f} deviations")
        assert relative < limit
        assert 0.41 < in_deviations < 1.66  # 99 % of chi-squared with 8 degrees of freedom.


def test_an_exported_poiseuille_flow_gives_the_closed_forms(tmp_path):
    """The vectors come from no run of ours: DaVis text in mm, with zeros where they are lost."""
    height, length, mean, viscosity, window = 0.01, 0.07, 0.012, 0.001, 0.00125
    x, y = np.meshgrid(np.arange(-15.5, 32) * window, np.arange(7.5, 0, -1) * window)
    in_window = 6 * mean * (y * (height - y) - window**2 / 12) / height**2
    random = np.random.default_rng(0)
    u, v = np.array([in_window, 0 * y]) + random.normal(0, 0.002, (2, *x.shape))
    kept = random.random(x.shape) > 0.25
    title = 'DaVis 8.1.6 2D-vector 32 8 48 "position" "mm" "position" "mm" "velocity" "m/s"'
    rows = np.reshape([1e3 * x, 1e3 * y, u * kept, v * kept], (4, -1)).T
    np.savetxt(tmp_path / "B00001.txt", rows, "%.6g", "\t", header=title, comments="#")
    case = without("truth")
    del case["measurements"]["piv"]["synthetic"], case["mesh"]["displacement"]
    case["measurements"]["piv"]["file"] = "B00001.txt"
    (tmp_path / "flat.toml").write_text(tomli_w.dumps(case))

    summary = run("optimize", tmp_path / "flat.toml", tmp_path / "out", *BRIEF)
    exact = {
        "flow_rate": mean * height,
        "pressure_drop": 12 * viscosity * mean * length / height**2,
        "mean_wall_shear": 6 * viscosity * mean / height,
    }
    assert summary["measurements"]["piv"]["values"] == 2 * kept.sum()
    for name, (relative, in_deviations) in compared(summary, exact).items():
        assert abs(relative) < LIMITS[name]
        assert abs(in_deviations) < 2.58
