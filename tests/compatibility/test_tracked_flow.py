"""A stopped run on tracked frames resumes on other ranks, whichever way it was saved."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support import results, summary, thermoflow

pytestmark = pytest.mark.xdist_group("track")

STORED = Path(__file__).parent / "format_2" / "stopped" / "tracking"
IN_PARTS = Path(__file__).parent / "format_3" / "stopped" / "tracking"
FROM_REST = Path(__file__).parent / "format_3" / "tracking_from_rest"
CASE = STORED / "run" / "case.toml"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    thermoflow("simulate", CASE, "--out", folder)
    return folder


def assert_same_motion(folder, whole):
    found, expected = results(folder), results(whole)
    for name in ("u", "v", "pressure", "misfit", "brightness", "between", "forecast"):
        assert found[name].values == pytest.approx(expected[name].values, abs=1e-5, nan_ok=True)
    for name, values in summary(whole)["motion"].items():
        assert summary(folder)["motion"][name] == pytest.approx(values, rel=1e-4)


@pytest.mark.parametrize("stored", [STORED / "run", IN_PARTS], ids=["version 2", "version 3"])
def test_a_stored_flow_is_dealt_out_to_other_ranks(whole, tmp_path, stored):
    folder = shutil.copytree(stored, tmp_path / "run")
    said = thermoflow("simulate", CASE, "--out", folder, "--resume", ranks=2)
    assert "Resuming after step 3" in said
    assert_same_motion(folder, whole)


def test_each_rank_saves_only_its_own_intervals(whole, tmp_path):
    arguments = ("simulate", CASE, "--out", tmp_path, "--resume")
    thermoflow(*arguments, ranks=2, cue=("step 3 of", "SIGTERM"), status=75)
    (saved,) = (tmp_path / "checkpoint").iterdir()
    first, second = (np.load(saved / f"part-{rank}.npz")["motion"] for rank in (0, 1))
    assert second.size == 2 * first.size
    assert "motion" not in np.load(saved / "extra.npz")
    assert "Resuming after step 3" in thermoflow(*arguments)
    assert_same_motion(tmp_path, whole)


def test_track_resumes_a_search_from_rest_with_its_own_objective(tmp_path):
    folder = shutil.copytree(FROM_REST, tmp_path / "run")
    frames = (STORED / "frames" / name for name in ("0.png", "1.png"))
    sets = ["output.report=false", "output.fields=false", "optimizer.max_iterations=1"]
    said = thermoflow("track", *frames, "--out", folder, "--forecast", 0, "--resume", sets=sets)
    assert "Resuming after iteration" in said
    assert summary(folder)["terms"] == pytest.approx(summary(FROM_REST)["terms"], rel=1e-5)
