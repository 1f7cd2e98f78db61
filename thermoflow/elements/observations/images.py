"""What tracking gives, as results.nc and a folder of pictures hold it."""

from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from thermoflow.core.exchange import Stretches
from thermoflow.core.parallel import together
from thermoflow.store.extra_array import ExtraArray

Images = dict[str, NDArray]
"""This rank's stretch of each stack of images, and all their times, by names in results.nc."""

# Each is over this dimension, then `row` and `column`.
IMAGES = {
    "u": ("pair", "displacement to the right in pixels, from the pair's first frame to its second"),
    "v": ("pair", "displacement downward in pixels, from the pair's first frame to its second"),
    "velocity_x": ("pair", "velocity along x in the middle of the pair"),
    "velocity_y": ("pair", "velocity along y, which is upward, in the middle of the pair"),
    "vorticity": ("pair", "vorticity in the middle of the pair, positive anticlockwise"),
    "pressure": ("pair", "pressure in the middle of the pair, less its median"),
    "misfit": ("pair", "second frame carried back less the first, with the lighting evened out"),
    "confidence": ("pair", "how well the frames bear out the displacement, from 0 to 1"),
    "brightness": ("frame", "the frames as they were read"),
    "between": ("between_time", "frames between the given ones"),
    "forecast": ("forecast_time", "frames after the last"),
}
_FILM = ("brightness", "between", "forecast")


def described(motion: Images, comm: MPI.Comm) -> dict[str, ExtraArray]:
    """The arrays that are not empty, with their dimensions and meanings. Collective."""
    arrays = {}
    for name, values in motion.items():
        if name not in IMAGES:
            if len(values):
                arrays[name] = ExtraArray(values, (name,), "time")
        elif comm.allreduce(len(values)):
            leading, meaning = IMAGES[name]
            arrays[name] = ExtraArray(values, (leading, "row", "column"), meaning, shared=True)
    return arrays


def write_film(folder: Path, motion: Images, comm: MPI.Comm) -> None:
    """The given frames and the made ones as PNG files, numbered in the order of their times.

    Each rank writes those that it holds. Collective.
    """
    from PIL import Image

    times = [motion[IMAGES[name][0]] for name in _FILM]
    places = np.argsort(np.argsort(np.concatenate(times)))
    numbered: list[tuple[int, NDArray]] = []
    for name, stack in zip(_FILM, times, strict=True):
        own = Stretches(comm, len(motion[name])).own
        numbered += zip(places[own], motion[name], strict=True)
        places = places[len(stack) :]
    low = comm.allreduce(np.nanmin(motion["brightness"], initial=np.inf), op=MPI.MIN)
    high = comm.allreduce(np.nanmax(motion["brightness"], initial=-np.inf), op=MPI.MAX)
    if low >= 0 and high <= 1 and high - low > 0.25:
        low, high = 0, 1

    def write() -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for number, image in numbered:
            shades = 255 * np.nan_to_num((image - low) / (high - low)).clip(0, 1)
            Image.fromarray(shades.round().astype(np.uint8)).save(folder / f"{number:05d}.png")

    together(comm, write)
