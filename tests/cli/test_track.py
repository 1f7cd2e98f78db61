"""`thermoflow track`, on frames whose motion is known."""

from pathlib import Path

import known_flows
import numpy as np
import pytest
from PIL import Image
from support import continued, results, series, summary, thermoflow

from thermoflow.runs.request import Request
from thermoflow.starters.tracking import Shoot, in_order, tracking_case

pytestmark = pytest.mark.xdist_group("track")

SHAPE = (64, 80)
CLOUD = np.s_[40:52, 8:24]


@pytest.fixture(scope="module")
def tracked(tmp_path_factory):
    """Three frames in changing light, one with a cloud, tracked in two attempts on other ranks."""
    folder = tmp_path_factory.mktemp("track")
    frames, moves = known_flows.frames("shear layer", 3, shape=SHAPE, count=4)
    lit, mask = frames[:3].copy(), np.zeros(SHAPE, dtype=bool)
    lit[1] = lit[1] * np.linspace(0.7, 1, SHAPE[1]) + np.linspace(0, 0.1, SHAPE[0])[:, None]
    lit[2][CLOUD], mask[CLOUD] = 1, True
    for number, frame in zip((9, 10, 11), lit, strict=True):
        Image.fromarray((65535 * frame.clip(0, 1)).astype(np.uint16)).save(
            folder / f"f{number}.png"
        )
    Image.fromarray(mask).save(folder / "cloud.png")
    flags = ("--mask", "cloud.png", "--pixel-size", 1e-4, "--interval", 0.02, "--out", "out")
    flags += ("--set", "optimizer.step_tolerance=0.005 * speed")
    arguments = ("track", "f10.png", "f11.png", "f9.png", *flags, "--resume")
    thermoflow(*arguments, cwd=folder, cue=("iteration   1", "SIGTERM"), status=75)
    assert "Resuming" in thermoflow(*arguments, ranks=2, cwd=folder)
    return folder / "out", frames, moves


def test_displacements_are_in_pixels_to_the_right_and_downward(tracked):
    folder, _, moves = tracked
    found = results(folder)
    assert found.u.dims == found.v.dims == ("pair", "row", "column")
    assert known_flows.endpoint_error(np.stack([found.u, found.v], axis=1), moves[:2]) < 0.06
    assert summary(folder)["status"] == "converged"
    assert max(summary(folder)["motion"]["remaining_difference"]) < 0.15


def test_the_flow_is_in_the_users_units_with_y_upward(tracked):
    folder, _, moves = tracked
    found, (u, v) = results(folder).isel(pair=0), moves[0]
    mean = [float(found.velocity_x.mean()), float(found.velocity_y.mean())]
    assert mean == pytest.approx(np.array([u.mean(), -v.mean()]) * 1e-4 / 0.02, rel=0.1)
    turning = (np.gradient(u, axis=0) - np.gradient(v, axis=1)).mean() / 0.02
    assert float(found.vorticity.mean()) == pytest.approx(turning, rel=0.1)
    assert np.corrcoef(np.ravel(found.pressure), np.ravel(found.vorticity))[0, 1] < -0.3


def test_made_frames_are_nearer_the_truth_than_the_given_ones(tracked):
    folder, frames, _ = tracked
    found, clear = results(folder), np.s_[6:34, 30:-6]
    halfway = known_flows.frames("shear layer", 1.5, shape=SHAPE)[0][1]
    assert found.between_time.values == pytest.approx([0.01, 0.03])
    assert np.corrcoef(np.ravel(found.between[0][clear]), halfway[clear].ravel())[0, 1] > 0.98
    forecast, persistence = found.forecast[0].values - frames[3], frames[2] - frames[3]
    assert forecast[clear].std() < 0.25 * persistence[clear].std()
    assert len(list((folder / "fields" / "frames").glob("*.png"))) == 6
    assert np.isnan(found.misfit[1][CLOUD]).all()
    assert "Red vorticity turns anticlockwise" in (folder / "report.html").read_text()


def test_the_written_case_can_be_run_from_anywhere(tracked, tmp_path):
    folder = tracked[0]
    flags = ("--control", folder, "--out", "again")
    thermoflow("simulate", folder / "case.toml", *flags, sets=["output.report=false"], cwd=tmp_path)
    assert results(tmp_path / "again").u.values == pytest.approx(results(folder).u.values, abs=1e-4)


def problem_of(folder, frames, *sets):
    from mpi4py import MPI

    from thermoflow.builder.build import build_problem

    if MPI.COMM_WORLD.rank == 0:
        np.save(folder / "frames.npy", frames)
    MPI.COMM_WORLD.barrier()
    request = Request("optimize", folder / "case.toml", list(sets), folder)
    return build_problem(tracking_case(Shoot([folder], None, 1, 1, 1, 0), request))


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        (lambda x, y, k: np.sin((x - 1.5 * k) / 3), (1.5, 0)),
        (lambda x, y, k: np.exp(-((x - 32 - k) ** 2 + (y - 32 + 2 * k) ** 2) / 150), (1, 2)),
        (lambda x, y, k: np.sin(x / 2) * np.cos(y / 3), (0, 0)),
    ],
    ids=["stripes", "blob", "still"],
)
def test_plain_patterns_move_no_more_than_they_must(tmp_path, pattern, expected):
    rows, columns = np.indices((64, 64))
    frames = [pattern(columns, rows, k) for k in (0, 1)]
    middle = (f"quantities.{n}={{value='velocity[{k}]', at=[32, 32]}}" for k, n in enumerate("ab"))
    search = continued(problem_of(tmp_path, frames, *middle, "optimizer.max_iterations=5"))
    found = series(search.problem, search.state.control)
    assert [found["a"][0], found["b"][0]] == pytest.approx(expected, abs=0.15)


def test_a_search_from_rest_finds_the_motion_through_blurred_stages(tmp_path):
    first = known_flows.texture((48, 48), 0)
    frames = [first[64:112, 64:112], first[66:114, 61:109]]
    sets = ("tracking.start=initial", "tracking.mismatch=squares", "tracking.edges=free")
    middle = (f"quantities.{n}={{value='velocity[{k}]', at=[24, 24]}}" for k, n in enumerate("ab"))
    search = continued(problem_of(tmp_path, frames, *middle, *sets, "optimizer.max_iterations=2"))
    found = series(search.problem, search.state.control)
    assert search.finished
    assert [found["a"][0], found["b"][0]] == pytest.approx([3, 2], abs=0.05)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "sets",
    [
        (),
        ("tracking.start=initial", "tracking.mismatch=squares", "tracking.edges=free"),
        ("tracking.smoothing=2", "tracking.mismatch=squares", "controls.start.time=constant"),
    ],
)
def test_taylor_orders_through_the_frames(mpi_tmp_path, sets):
    from thermoflow.problem.taylor import random_direction, run_taylor_test

    frames = known_flows.frames("wake", 1, 0.01, shape=(40, 48), count=3)[0]
    frames[1, 10:14, 12:16] = np.nan
    frames[1] *= np.linspace(0.6, 1, 48)
    problem = problem_of(mpi_tmp_path, frames, *sets, "solver.tolerance=1e-13")
    (tracker,) = problem.observations
    assert tracker.lighting_degree >= 1
    direction = random_direction(problem, problem.controls.initial)
    control = problem.controls.admissible(0.3 + 0.4 * np.sin(3 * direction))
    test = run_taylor_test(problem, control, 0.3 * direction)
    assert test.order(1) >= 1.9 and test.order(2) >= 2.8


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("f1.png f10.png f2.png", "f1.png f2.png f10.png"),
        ("f10.png f2.png", "f2.png f10.png"),
        ("f2.png f1.png", "f2.png f1.png"),
        ("before.png after.png", "before.png after.png"),
    ],
)
def test_a_shells_order_is_mended_and_a_persons_is_kept(given, expected):
    assert in_order([*map(Path, given.split())]) == [*map(Path, expected.split())]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.png", "a.png is a single frame"),
        ("a.png small.png", "small.png has 12 x 8 pixels, but"),
        ("small.png small.png", "give 24 or more a side"),
        ("a.png blank.png", "blank.png is blank"),
        ("a.png cut.png", "cut.png: it is damaged"),
        ("a.png none.png", "there is no image at"),
        ("a.png a.png --mask small.png", "--mask: "),
        ("a.png a.png --pixel-size 0", "--pixel-size 0: "),
    ],
)
def test_bad_frames_are_named_and_leave_nothing(tmp_path, arguments, message):
    noise = np.random.default_rng(0).integers(0, 255, (40, 40), dtype=np.uint8)
    for name, values in {"a": noise, "small": noise[:8, :12], "blank": 0 * noise}.items():
        Image.fromarray(values).save(tmp_path / f"{name}.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "a.png").read_bytes()[:600])
    assert message in thermoflow("track", *arguments.split(), status=2, cwd=tmp_path)
    assert not (tmp_path / "runs").exists()
