"""The commands on the lattice: advice, failures, ranks, restarts and what is written."""

import re

import numpy as np
import pytest
from support import CASES, CHEMOTAXIS, QUIET, load_case, results, run, summary, thermoflow

pytestmark = pytest.mark.xdist_group("colony")

COLONY, COSINE, WAVE = (CASES / f"{name}.toml" for name in ("colony", "cosine", "wave"))


def test_check_advises_a_step_that_then_needs_no_advice():
    output = thermoflow("check", WAVE, sets=["time.step=1/16", "mesh.cells=24"])
    assert "u has diffusivity * step / cell^2 = 2.24, above the lattice's range" in output
    assert "v moves 0.84 cells a step" in output
    steps = re.findall(r'shorten time.step to "([^"]+)"', output)
    shortest = min(steps, key=lambda each: load_case(WAVE, f"time.step={each}").case.time.step)
    assert "advice" not in thermoflow(
        "check", WAVE, sets=[f"time.step={shortest}", "mesh.cells=24"]
    )


@pytest.mark.parametrize(
    ("ranks", "changes", "pattern"),
    [
        (
            2,
            [
                "scalars.u.source=u^2",
                "scalars.u.initial=10 * exp(-9 * (x - 0.7)^2 - 9 * (y - 0.9)^2)",
            ],
            r"t = 0\.[12]\d*\), the run blows up: u is not finite near \(0\.7\d*, 0\.9",
        ),
        (
            1,
            ["scalars.u.velocity=[9, 4]", "mesh.periodic=['x', 'y']", "time.end=2"],
            r"blows up: u reaches .* cell to cell; from the start, u moves .* shorten time.step",
        ),
    ],
    ids=["reaction", "wind"],
)
def test_a_blow_up_says_when_where_and_what_to_change(tmp_path, ranks, changes, pattern):
    sets = [*QUIET, *changes]
    output = thermoflow("simulate", COSINE, "--out", tmp_path, sets=sets, ranks=ranks, status=1)
    assert len(re.findall(pattern, output)) == 1, output
    assert summary(tmp_path)["status"] == "failed"


def test_a_negative_density_is_reported_and_the_fields_open_in_vtk(tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLPImageDataReader

    sets = ["scalars.u={diffusivity=0, source=-1, initial='0.1 + x + 2 * (1 - y)'}"]
    sets += ["mesh.mask=x > 0.5 and y < 0.25", "output.every=32"]
    output = thermoflow("simulate", COSINE, "--out", tmp_path, sets=sets, ranks=2)
    assert output.count("warning: u turns negative by t = 0.2") == 1
    found = summary(tmp_path)["negative"]["u"]
    assert found["place"] == [1 / 32, 31 / 32]
    assert found["lowest"] == pytest.approx(0.1 + 3 / 32 - 0.25)
    assert 0 <= found["time"] - (0.1 + 3 / 32) < 2 / 128
    assert "turns negative" in (tmp_path / "report.html").read_text()

    frames = re.findall(r'file="([^"]+)"', (tmp_path / "fields" / "fields.pvd").read_text())
    reader = vtkXMLPImageDataReader()
    reader.SetFileName(str(tmp_path / "fields" / frames[-1]))
    reader.Update()
    x, y = np.meshgrid(*[(np.arange(16) + 0.5) / 16] * 2)
    expected = np.where((x > 0.5) & (y < 0.25), np.nan, x + 2 * (1 - y) - 0.15).ravel()
    assert reader.GetOutput().GetBounds() == (0, 1, 0, 1, 0, 0)
    values = vtk_to_numpy(reader.GetOutput().GetCellData().GetArray("u"))
    assert values == pytest.approx(expected, nan_ok=True)


def test_one_two_and_four_ranks_agree(tmp_path):
    first, *others = (run("verify", COLONY, tmp_path / str(n), *QUIET, ranks=n) for n in (1, 2, 4))
    assert first["hessian_order"] >= 2.8
    for found in (first, *others):
        assert found["gradient_resolution"] <= 2e-3 and found["hessian_resolution"] <= 2e-3
    for other in others:
        for key in ("objective", "gradient_norm", "derivative", "curvature"):
            assert other[key] == pytest.approx(first[key], rel=1e-11)


def test_a_simulation_resumes_on_other_ranks(tmp_path):
    sets = [*QUIET, "time.end=30", "scalars.m.source=-u * m * (1 + food) / 100"]
    sets += ["controls.food.initial=0.3", "controls.dose.initial=0.2", "controls.pull.initial=0.05"]
    whole = run("simulate", COLONY, tmp_path / "whole", *sets)
    folder = tmp_path / "parts"
    cue = ("step 150 of", "SIGTERM")
    thermoflow("simulate", COLONY, "--out", folder, sets=sets, cue=cue, status=75)
    output = thermoflow("simulate", COLONY, "--out", folder, "--resume", sets=sets, ranks=2)
    assert "Resuming after step 150" in output
    assert summary(folder)["terms"] == pytest.approx(whole["terms"], rel=1e-11)
    assert results(folder).probe.values == pytest.approx(results(tmp_path / "whole").probe.values)


def test_a_twin_experiment_resumes_by_newtons_method_and_draws_its_report(tmp_path):
    case, sets = CHEMOTAXIS / "crime.toml", ["mesh.cells=12", "time.step=1/256"]
    run("optimize", case, tmp_path, *sets, *QUIET, "optimizer.max_iterations=2")
    sets += ["optimizer.method=newton_cg", "checkpointing.snapshots=12"]
    thermoflow("optimize", case, "--out", tmp_path, "--resume", sets=sets, ranks=2)
    found, baseline = summary(tmp_path), results(tmp_path).baseline
    assert (found["status"], found["schedule"]) == ("converged", "revolve")
    squares = (baseline.baseline_x - 0.5) ** 2 + (baseline.baseline_y - 0.5) ** 2
    assert np.abs(baseline - 0.5 - 0.2 * np.exp(-squares / 0.02)).max() < 1e-3
    assert (tmp_path / "report.html").read_text().count("<img") == 10

    # The record of another experiment can be this run's, at the control that it found.
    again = [
        f"data.seen_{n}={{field='{n}', case='{tmp_path}'}}" for n in ("attractiveness", "offenders")
    ]
    found = run("simulate", case, tmp_path / "again", *sets, *QUIET, *again, control=tmp_path)
    assert found["terms"]["misfit"] < 1e-28
