"""`thermoflow track` against four methods of optical flow, on frames whose motion is known.

usage: tracking.py [SPEED...]
"""

import json
import sys
import tempfile
from pathlib import Path

import cv2
import known_flows
import netCDF4
import numpy as np
from known_flows import Array
from PIL import Image
from ratios import compare, python
from skimage.registration import optical_flow_ilk, optical_flow_tvl1

# Tracking's constants were chosen on the frames of seed 0.
SEED = 7
MOST_SECONDS = 180


def others(pair: Array) -> dict[str, Array]:
    """With the settings that their documentation suggests."""
    dis = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    farneback = cv2.calcOpticalFlowFarneback(*pair, None, 0.5, 3, 15, 3, 5, 1.2, 0)
    return {
        "TV-L1": optical_flow_tvl1(*pair / 255)[::-1],
        "ILK": optical_flow_ilk(*pair / 255)[::-1],
        "Farneback": farneback.transpose(2, 0, 1),
        "DIS": dis.calc(*pair, None).transpose(2, 0, 1),
    }


def ours(pair: Array) -> tuple[Array, float]:
    with tempfile.TemporaryDirectory() as name:
        folder, out = Path(name), Path(name) / "run"
        for number, frame in enumerate(pair):
            Image.fromarray(frame).save(folder / f"{number}.png")
        python("-m", "thermoflow", "track", folder, "--out", out, ranks=2)
        with netCDF4.Dataset(out / "results.nc") as results:
            moves = np.array([results["u"][0], results["v"][0]])
        return moves, json.loads((out / "summary.json").read_text())["seconds"]["total"]


def main(speeds: list[float]) -> bool:
    met, times = [], []
    for flow in known_flows.FLOWS:
        for speed in speeds:
            for noise in (0, 0.02):
                frames, (true,) = known_flows.frames(flow, speed, noise, seed=SEED)
                pair = (255 * frames).round().astype(np.uint8)
                moves, seconds = ours(pair)
                errors = {n: known_flows.endpoint_error(m, true) for n, m in others(pair).items()}
                error, best = known_flows.endpoint_error(moves, true), min(errors, key=errors.get)
                name = f"{flow}, {speed:g} px, {noise:.0%}: {best}"
                met.append(compare(name, 1000 * error, 1000 * errors[best], "mpx", None, 0.5))
                times.append(seconds)
    print(f"A pair took from {min(times):.0f} to {max(times):.0f} s (at most {MOST_SECONDS})")
    return all(met) and max(times) < MOST_SECONDS


if __name__ == "__main__":
    sys.exit(not main([float(each) for each in sys.argv[1:]] or [1, 3, 8]))
