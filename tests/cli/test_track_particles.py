"""`thermoflow track` on what a laboratory gives: particles, double frames and channels."""

from pathlib import Path

import known_flows
import numpy as np
import pytest
import tifffile
from PIL import Image
from support import results, summary, thermoflow

from thermoflow.core.errors import InputError
from thermoflow.runs.request import Request
from thermoflow.starters.double_frames import double_frames
from thermoflow.starters.tracking import Shoot, tracking_case

pytestmark = pytest.mark.xdist_group("track")

SHAPE = (80, 96)
FLOWS = ("shear layer", "vortex pair")
QUICK = ("--forecast", 0, "--set", "output.report=false", "--set", "output.fields=false")


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Two double frames in which 30 % of the particles leave the sheet, and their motion."""
    folder, moves = tmp_path_factory.mktemp("piv"), []
    for number, flow in enumerate(FLOWS, start=1):
        pair, true = known_flows.particles(flow, 4, 0.3, 0.01, True, SHAPE, seed=number)
        moves.append(true)
        for letter, frame in zip("ab", (255 * pair).round().astype(np.uint8), strict=True):
            Image.fromarray(frame).save(folder / f"run_{number:03d}_{letter}.png")
    return folder, np.array(moves)


@pytest.fixture(scope="module")
def tracked(recording, tmp_path_factory):
    out = tmp_path_factory.mktemp("pairs")
    thermoflow("track", recording[0], "--out", out, ranks=2)
    return out


def moves_in(folder):
    found = results(folder)
    return np.stack([found.u, found.v], axis=1)


def test_double_frames_are_tracked_pair_by_pair_though_particles_are_lost(recording, tracked):
    errors = np.linalg.norm(moves_in(tracked) - recording[1], axis=1)
    assert errors.mean(axis=(1, 2)).max() < 0.15 and errors.max() < 1.5
    assert summary(tracked)["status"] == "converged" and not summary(tracked)["warnings"]
    found = results(tracked)
    assert found.between_time.values.tolist() == [0.5, 2.5]
    assert found.forecast_time.values.tolist() == [4]
    last = np.asarray(Image.open(recording[0] / "run_002_b.png")) / 255
    assert len(found.brightness) == 4 and found.brightness[3].values == pytest.approx(last)
    assert "From frame 3 to frame 4" in (tracked / "report.html").read_text()


def test_the_confidence_is_the_share_of_the_particles_that_stay(tracked):
    confidence = results(tracked).confidence.values
    assert confidence[:, 10:-10, 10:-10].mean() == pytest.approx(0.7, abs=0.1)
    assert confidence.min() == 0 and confidence.max() <= 1


def test_an_unrelated_pair_is_named_and_spoils_no_other(recording, tracked, tmp_path):
    sets = ["optimizer.max_iterations=3"]
    thermoflow("track", recording[0], "--no-paired", "--out", tmp_path, *QUICK, sets=sets)
    (warning,) = summary(tmp_path)["warnings"]
    assert warning["kind"] == "unreliable_motion"
    for words in ("pair 2,", "run_001_b.png to", "run_002_a.png:", "--paired"):
        assert words in warning["message"]
    assert known_flows.endpoint_error(moves_in(tmp_path)[::2], recording[1]) < 0.15
    assert np.hypot(*moves_in(tmp_path)[1]).max() < max(SHAPE) / 2


def test_squares_do_worse_and_a_case_keeps_its_own_confidence(recording, tracked, tmp_path):
    sets = ["tracking.mismatch=squares", "quantities.confidence={integrand='1'}"]
    thermoflow("track", recording[0], "--out", tmp_path, *QUICK, sets=sets)
    robust, plain = (
        known_flows.endpoint_error(moves_in(folder), recording[1]) for folder in (tracked, tmp_path)
    )
    assert robust < 0.7 * plain
    assert results(tmp_path).confidence.dims == ("time",)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("r1_a r1_b r2_a r2_b", "r1_a r1_b r2_a r2_b"),
        ("a10 a9 b10 b9", "a9 b9 a10 b10"),
        ("A/1 A/2 B/1 B/2", "A/1 B/1 A/2 B/2"),
        ("lab1.LA lab1.LB lab2.LA lab2.LB", "lab1.LA lab1.LB lab2.LA lab2.LB"),
        ("s7_0 s7_1 s8_0 s8_1", "s7_0 s7_1 s8_0 s8_1"),
        ("r_a r_b", None),
        ("frame0 frame1 frame2 frame3", None),
        ("day1_5 day1_6 day2_5 day2_6", None),
        ("a b c d", None),
    ],
)
def test_double_frames_are_told_by_their_names(given, expected):
    def files(names):
        return [Path(f"/data/{name}.tif") for name in names.split()]

    assert double_frames(files(given)) == (expected and files(expected))


def test_a_frame_without_its_partner_is_named(recording, tmp_path):
    files = sorted(recording[0].iterdir())[:3]
    assert "run_002_a.png has no partner" in thermoflow("track", *files, status=2, cwd=tmp_path)
    said = thermoflow("track", *files[:2], files[0], "--paired", status=2, cwd=tmp_path)
    assert "is left over from 3 frames" in said


@pytest.mark.parametrize(
    ("axes", "options"),
    [
        ("TCYX", {"imagej": True}),
        ("ZCYX", {"imagej": True}),
        ("CTYX", {"ome": True, "compression": "zlib"}),
    ],
)
def test_one_channel_of_a_stack_is_its_film(tmp_path, axes, options):
    stack = np.random.default_rng(0).integers(0, 255, (2, 2, 24, 30), dtype=np.uint8)
    tifffile.imwrite(tmp_path / "stack.tif", stack, metadata={"axes": axes}, **options)
    request = Request("optimize", tmp_path / "case.toml", out=tmp_path / "run")

    def frames(channel):
        shoot = Shoot([tmp_path / "stack.tif"], None, 1, 1, 1, 0, channel)
        return tracking_case(shoot, request).frames["frames"]

    second = frames("2")
    assert second.shape == (2, 24, 30)
    expected = stack.take(1, axes.index("C")) / 255
    assert np.array(list(second.read([0, 1]))) == pytest.approx(expected)
    for channel in (None, "3"):
        with pytest.raises(InputError, match=r"stack\.tif: it has 2 channels; .* --channel"):
            frames(channel)
    with pytest.raises(InputError, match="--channel: give grey"):
        frames("0")


def test_slices_in_depth_are_not_taken_for_times(tmp_path):
    stack = np.random.default_rng(0).integers(0, 255, (2, 3, 24, 30), dtype=np.uint8)
    tifffile.imwrite(tmp_path / "stack.tif", stack, imagej=True, metadata={"axes": "TZYX"})
    said = thermoflow("track", "stack.tif", status=2, cwd=tmp_path)
    assert "3 slices at each of 2 times" in said
