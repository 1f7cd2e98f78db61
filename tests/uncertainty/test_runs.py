"""`optimize` with `[uncertainty]`: what it writes, and how it resumes."""

import numpy as np
import pytest
from support import CASES, QUIET, results, run, summary, thermoflow

INFLOW = CASES / "unknown_inflow.toml"
SEARCH = ("mesh.cells=[4, 16]", "uncertainty.samples=12")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, thermoflow("optimize", INFLOW, "--out", folder, sets=SEARCH)


def test_error_bars_reach_the_log_the_summary_the_results_and_the_report(finished):
    folder, log = finished
    found, stored = summary(folder), results(folder)
    entry, (suction,) = found["uncertainty"], found["deviations"]["suction"]
    assert found["status"] == "converged"
    assert set(found["deviations"]) == {"push", "suction"}
    assert abs(stored.suction - 0.1) < 3 * suction < 0.03
    assert f"+/- {suction:.3g}" in log
    assert stored.suction_deviation == suction
    assert stored.inflow_deviation.dims == stored.inflow.dims
    assert stored.inflow_deviation.max() == entry["fields"]["inflow"]["highest"]
    assert stored.flow_rate_deviation[-1] == entry["quantities"]["flow_rate"]["deviation"]
    assert (stored.pattern_information > 1).sum() == entry["patterns_seen"]
    # The pressure takes up a uniform force, so no velocity shows it. It acts over a length of 2.
    assert found["deviations"]["push"] == pytest.approx([2])
    assert stored.pressure_deviation.sel(map_x=1, method="nearest").mean() == pytest.approx(2, 0.02)
    assert "unidentifiable" in [warning["kind"] for warning in found["warnings"]]
    assert (folder / "fields" / "deviations.pvd").is_file()
    report = (folder / "report.html").read_text()
    for words in ("Error bars", "standard deviation of inflow[0]", "deviation of pressure"):
        assert words in report


def test_a_stopped_estimate_goes_on_with_other_ranks(finished, tmp_path):
    flags, sets = ("optimize", INFLOW, "--out", tmp_path, "--resume"), (*SEARCH, *QUIET)
    thermoflow(*flags, sets=sets, cue=("Hessian product  10", "SIGUSR1"), status=75)
    assert "deviations" not in summary(tmp_path)
    log = thermoflow(*flags, sets=sets, ranks=2, cue=("linearised run  10", "SIGUSR1"), status=75)
    assert "Resuming the error bars after 10 Hessian product(s)" in log
    thermoflow(*flags, sets=sets)
    whole = summary(finished[0])
    assert summary(tmp_path)["sweeps"]["second_adjoint"] == whole["uncertainty"]["products"]
    found, expected = results(tmp_path), results(finished[0])
    for name in ("inflow", "suction", "ratio", "velocity"):
        key = f"{name}_deviation"
        np.testing.assert_allclose(found[key], expected[key], rtol=1e-5, atol=1e-12)


def test_error_bars_can_be_added_to_a_finished_fit(tmp_path):
    plain, folder = tmp_path / "plain.toml", tmp_path / "out"
    plain.write_text(INFLOW.read_text().replace("[uncertainty]", ""))
    first = run("optimize", plain, folder, *QUIET)
    assert "deviations" not in first
    thermoflow("optimize", INFLOW, "--out", folder, "--resume", sets=QUIET)
    assert summary(folder)["iterations"] == first["iterations"]
    assert summary(folder)["uncertainty"]["distance_to_optimum"] < 0.01


def test_a_fit_that_ends_early_is_doubted(tmp_path):
    found = run("optimize", INFLOW, tmp_path, *QUIET, "optimizer.max_iterations=0")
    assert "unfinished_fit" in [warning["kind"] for warning in found["warnings"]]
    # On a parabola, the objective lies half the squared distance above its minimum.
    best = run("optimize", INFLOW, tmp_path / "best", *QUIET)["objective"]
    distance = found["uncertainty"]["distance_to_optimum"]
    assert distance**2 / 2 == pytest.approx(found["objective"] - best)
