"""`thermoflow track` against optical flow and OpenPIV, on frames whose motion is known.

usage: tracking.py [textures] [particles] [megapixel] [speed]
"""

import gc
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import known_flows
import netCDF4
import numpy as np
from known_flows import Array, endpoint_error
from openpiv import windef
from openpiv.settings import PIVSettings
from PIL import Image
from ratios import compare, python
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator
from skimage.registration import optical_flow_ilk, optical_flow_tvl1

# Tracking's constants were chosen on the frames of seed 0.
SEED = 7
PARTICLE_SPEED = 6
FLAWS = {
    "clean": {},
    "30 % lost": {"lost": 0.3, "noise": 0.01},
    "6 % noise": {"noise": 0.06},
    "uneven light": {"uneven": True, "noise": 0.01},
    "all three": {"lost": 0.2, "noise": 0.04, "uneven": True},
}
# OpenPIV gets the best of these passes for each pair.
WINDOWS = ((64, 32, 32), (64, 32, 24), (64, 32, 16))


def optical_flows(pair: Array) -> dict[str, Array]:
    """With the settings that their documentation suggests."""
    dis = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    farneback = cv2.calcOpticalFlowFarneback(*pair, None, 0.5, 3, 15, 3, 5, 1.2, 0)
    return {
        "TV-L1": optical_flow_tvl1(*pair / 255)[::-1],
        "ILK": optical_flow_ilk(*pair / 255)[::-1],
        "Farneback": farneback.transpose(2, 0, 1),
        "DIS": dis.calc(*pair, None).transpose(2, 0, 1),
    }


def open_piv(pair: Array, windows: tuple[int, ...]) -> Array:
    """Its multipass with deformed windows, interpolated onto the first frame's pixels."""
    overlap = tuple(window // 2 for window in windows)
    settings = PIVSettings(windowsizes=windows, overlap=overlap, num_iterations=len(windows))
    x, y, u, v, _ = windef.simple_multipass(*pair.astype(np.int32), settings)
    centres = y[::-1, 0] - 0.5, x[0] - 0.5
    pixels = np.indices(pair[0].shape, dtype=float)
    inside = tuple(along.clip(*ends[[0, -1]]) for along, ends in zip(pixels, centres, strict=True))
    middles = moves = np.array([RegularGridInterpolator(centres, each)(inside) for each in (u, -v)])
    for _ in range(6):  # Its vectors belong to the middle of each path.
        halfway = pixels + moves[::-1] / 2
        moves = np.array([ndimage.map_coordinates(m, halfway, mode="nearest") for m in middles])
    return moves


def in_bytes(frames: Array) -> Array:
    return (255 * frames).round().astype(np.uint8)


@contextmanager
def saved(pair: Array) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        for number, frame in enumerate(pair):
            Image.fromarray(frame).save(Path(name) / f"{number}.png")
        yield Path(name)


def ours(pair: Array, *flags: str) -> Array:
    with saved(pair) as folder:
        python("-m", "thermoflow", "track", folder, "--out", folder / "run", *flags)
        with netCDF4.Dataset(folder / "run" / "results.nc") as results:
            return np.array([results["u"][0], results["v"][0]])


def halves_the_error(name: str, pair: Array, true: Array, peers: dict[str, Array]) -> bool:
    errors = {peer: endpoint_error(moves, true) for peer, moves in peers.items()}
    best = min(errors, key=errors.__getitem__)
    error = endpoint_error(ours(pair, "--forecast", "0", "--set", "output.report=false"), true)
    return compare(f"{name}: {best}", 1000 * error, 1000 * errors[best], "mpx", None, 0.5)


def texture_pairs() -> Iterator[tuple[str, Array, Array]]:
    for flow in known_flows.FLOWS:
        for speed in (1, 3, 8):
            for noise in (0, 0.02):
                frames, (true,) = known_flows.frames(flow, speed, noise, seed=SEED)
                yield f"{flow}, {speed:g} px, {noise:.0%}", in_bytes(frames), true


def textures() -> Iterator[bool]:
    for name, pair, true in texture_pairs():
        yield halves_the_error(name, pair, true, optical_flows(pair))


def particles() -> Iterator[bool]:
    for flow in known_flows.FLOWS:
        for name, flaws in FLAWS.items():
            frames, true = known_flows.particles(flow, PARTICLE_SPEED, **flaws, seed=SEED)
            pair = in_bytes(frames)
            peers = {f"OpenPIV {windows[-1]}": open_piv(pair, windows) for windows in WINDOWS}
            yield halves_the_error(f"{flow}, {name}", pair, true, peers)


def megapixel() -> Iterator[bool]:
    """The whole command on one rank, with its start-up, forecast and report."""
    frames, true = known_flows.particles("wake", 8, **FLAWS["all three"], shape=(1024, 1024))
    started = time.monotonic()
    moves = ours(in_bytes(frames))
    yield compare("1024 x 1024, against a minute", time.monotonic() - started, 60, "s", None, 1)
    print(f"Its error is {endpoint_error(moves, true):.3f} px")


def speed() -> Iterator[bool]:
    """The processor's time from the frames' files to the last iteration, with kernels loaded."""
    # This starts MPI, after which the process can launch no other run.
    from thermoflow.builder.build import build_problem
    from thermoflow.optimize.continuation import Continuation
    from thermoflow.record.transfer import carry_controls
    from thermoflow.runs.request import Request
    from thermoflow.starters.tracking import Shoot, tracking_case

    def search(folder: Path) -> None:
        request = Request("optimize", folder / "case.toml", out=folder / "run")
        problem = build_problem(tracking_case(Shoot([folder], None, 1, 1, 1, 0), request))
        solves = Continuation(problem, carry_controls)
        solves.start(lambda stage: stage.controls.initial)
        solves.run()

    for number, (name, pair, _) in enumerate(texture_pairs()):
        with saved(pair) as folder:
            if number == 0:
                search(folder)
            own = seconds(search, folder)
        yield compare(f"{name}: TV-L1", own, seconds(optical_flow_tvl1, *pair / 255), "s", None, 5)


def seconds(task: Callable[..., object], *arguments: object) -> float:
    gc.collect()  # Otherwise one pair pays for freeing all those before it.
    started = time.process_time()
    task(*arguments)
    return time.process_time() - started


if __name__ == "__main__":
    parts = {part.__name__: part for part in (textures, particles, megapixel, speed)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    chosen = [part for name, part in parts.items() if name in (sys.argv[1:] or parts)]
    met = [is_met for part in chosen for is_met in part()]
    sys.exit(not all(met))
