"""The report's figures of tracked frames, with row 0 at the top as in the files."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from thermoflow.core.arrays import Array
from thermoflow.report.figures.plots import WIDTH, colour_bar, panels
from thermoflow.store.extra_array import ExtraArray

MOST_PAIRS = 3
ARROWS = 26
PANEL_PIXELS = 400
Stacks = dict[str, Array]
"""Stacks of images, and the times of each stack, by their names in results.nc.

Each is read from the file as it is indexed.
"""


def motion_figures(stored: dict[str, ExtraArray]) -> Iterator[tuple[str, Figure]]:
    """A caption and a figure for a few pairs of frames, and for the frames that were made."""
    motion = {name: array.values for name, array in stored.items()}
    count = len(motion["u"])
    stride = 1 if len(motion["frame"]) == count + 1 else 2  # Double frames share none.
    for pair in np.unique(np.linspace(0, count - 1, MOST_PAIRS, dtype=int)).tolist():
        first = stride * pair
        caption = f"From frame {first + 1} to frame {first + 2}. Red vorticity turns anticlockwise."
        yield (
            f"{caption} The misfit is grey where only one frame shows.",
            _pair(motion, pair, first),
        )
    if "between" in motion or "forecast" in motion:
        yield "The last pair, and frames made from the flow.", _film(motion)


def _pair(motion: Stacks, pair: int, first: int) -> Figure:
    frame, u, v = motion["brightness"][first], motion["u"][pair], motion["v"][pair]
    figure, grid = _panels(3 if "confidence" in motion else 2, 2, frame)
    flow, *others = grid.flat
    _grey(flow, frame, motion["brightness"], "displacement")
    stride = max(frame.shape) // ARROWS + 1
    chosen = np.s_[stride // 2 :: stride, stride // 2 :: stride]
    rows, columns = (indices[chosen] for indices in np.indices(frame.shape))
    length = np.hypot(u, v)
    longest = max(np.nanmax(length), 1e-3)
    scale = ScalarMappable(Normalize(0, longest), "autumn_r")
    style = {"angles": "xy", "scale_units": "xy", "scale": longest / (1.5 * stride)}
    colours = scale.to_rgba(length[chosen].ravel())
    flow.quiver(
        columns, rows, u[chosen], v[chosen], color=colours, pivot="middle", width=0.004, **style
    )
    colour_bar(figure, np.array([flow]), scale, length, "pixels a frame")
    for axes, name in zip(others, ("vorticity", "misfit", "pressure"), strict=False):
        values = motion[name][pair]
        largest = np.percentile(np.abs(np.nan_to_num(values)), 99.7) or 1.0
        if name == "misfit":  # Against the frame's own contrast, so that a good fit looks pale.
            largest = max(largest, np.nanstd(frame))
        scale = ScalarMappable(Normalize(-largest, largest), "RdBu_r")
        _show(axes, values, norm=scale.norm, cmap=scale.cmap)
        axes.set(title="remaining misfit" if name == "misfit" else name, facecolor="0.75")
        colour_bar(
            figure, np.array([axes]), scale, values, "brightness" if name == "misfit" else name
        )
    if "confidence" in motion:
        _map(figure, others[3], length, "length of the displacement", "pixels a frame", longest)
        _map(figure, others[4], motion["confidence"][pair], "confidence", "confidence", 1.0)
    return figure


def _map(figure: Figure, axes: Axes, values: Array, title: str, label: str, top: float) -> None:
    scale = ScalarMappable(Normalize(0, top), "viridis")
    _show(axes, values, norm=scale.norm, cmap=scale.cmap)
    axes.set(title=title)
    colour_bar(figure, np.array([axes]), scale, values, label)


def _film(motion: Stacks) -> Figure:
    times, frames = motion["frame"][:], motion["brightness"]
    shown = [(times[k], frames[k], "given") for k in (-2, -1)]
    if "between" in motion:
        middle = int(np.abs(motion["between_time"][:] - times[-2:].mean()).argmin())
        shown.insert(1, (motion["between_time"][middle], motion["between"][middle], "in between"))
    if "forecast" in motion:
        shown.append((motion["forecast_time"][-1], motion["forecast"][-1], "forecast"))
    figure, grid = _panels(1, len(shown), frames[0])
    for axes, (time, image, kind) in zip(grid.flat, shown, strict=True):
        _grey(axes, image, frames, f"{kind}, t = {time:.4g}")
    return figure


def _panels(rows: int, columns: int, frame: Array) -> tuple[Figure, np.ndarray]:
    width = WIDTH / columns - (1.2 if rows > 1 else 0.2)
    height = rows * (np.clip(width * frame.shape[0] / frame.shape[1], 1.2, 5) + 0.5) + 0.3
    figure, grid = panels(rows, columns, height, sharex=True, sharey=True)
    for axes in grid.flat:
        axes.set(xlabel="column", ylabel="row")
        axes.label_outer()
    return figure, grid


def _show(axes: Axes, image: Array, **style: Any) -> None:
    """A large image is drawn from the means of blocks of its pixels."""
    block = min(max(max(image.shape) // PANEL_PIXELS, 1), min(image.shape))
    rows, columns = (count // block for count in image.shape)
    blocks = image[: rows * block, : columns * block].reshape(rows, block, columns, block)
    extent = (-0.5, columns * block - 0.5, rows * block - 0.5, -0.5)
    axes.imshow(blocks.mean(axis=(1, 3)), extent=extent, **style)


def _grey(axes: Axes, image: Array, frames: Array, title: str) -> None:
    low, high = np.nanpercentile([frames[0], frames[-1]], [0.2, 99.8])
    _show(axes, image, cmap="gray", vmin=low, vmax=high)
    axes.set(title=title, facecolor="#bcd0e6")
