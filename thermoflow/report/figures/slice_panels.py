"""One panel of a slice: a field within the outline of the mesh."""

from collections import defaultdict

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.image import AxesImage
from matplotlib.path import Path

from thermoflow.core.arrays import Array
from thermoflow.report.figures.plots import colours
from thermoflow.report.figures.slice_values import (
    OF_THE_FLUID,
    RELATIVE_PRESSURE,
    bulk,
    extended,
    largest,
)
from thermoflow.report.units import Units
from thermoflow.store.pictures import Lines, Slice

SLIMMEST = 6
INK = "#1d2330"


def panel_shape(plane: Slice) -> tuple[float, float]:
    """A panel's height over its width, and how much it is stretched to keep that in bounds."""
    true = float(np.ptp(plane.y) / np.ptp(plane.x))
    shown = min(max(true, 1 / SLIMMEST), SLIMMEST)
    return shown, shown / true


def plane_equation(plane: Slice, units: Units) -> str:
    """Such as "z = 0.5 m". A position that no picture could tell from zero is 0."""
    assert plane.position is not None
    is_zero = abs(plane.position) < 1e-3 * min(np.ptp(plane.x), np.ptp(plane.y))
    return units.equation("xyz"[plane.normal], 0 if is_zero else plane.position)


def field_label(name: str) -> str:
    return "speed" if name == "velocity" else name


def field_scale(name: str, values: Array) -> ScalarMappable:
    if name == "vorticity":  # That of the walls' layers would wash out the rest.
        sizes = np.abs(values[np.abs(values) > 0])
        reach = float(np.percentile(sizes, 98)) if sizes.size else 1.0
        return ScalarMappable(Normalize(-reach, reach), "RdBu_r")
    if name == RELATIVE_PRESSURE:
        reach = bulk(values) or largest(values) or 1.0
        return ScalarMappable(Normalize(-reach, reach), "RdBu_r")
    return colours(values, "viridis" if name in ("velocity", *OF_THE_FLUID) else "inferno")


def set_plane(axes: Axes, plane: Slice) -> None:
    across, upward = ("xyz"[axis] for axis in plane.axes)
    axes.set(aspect=panel_shape(plane)[1], xlabel=across, ylabel=upward)
    axes.set(xlim=plane.x[[0, -1]], ylim=plane.y[[0, -1]])
    axes.locator_params(nbins=4, steps=[1, 2, 5, 10])


def paint_field(
    axes: Axes, plane: Slice, frame: int, name: str, values: Array, scale: ScalarMappable
) -> list[Artist]:
    """Draw values over (y, x), and the outlines in a frame. It gives what it has added.

    The values are continued beyond the last points in the mesh, and then cut off at its outline.
    """
    lines = plane.lines.at(frame)
    border = lines.fluid if name in OF_THE_FLUID and len(lines.fluid) else lines.domain
    (left, right), (bottom, top) = (
        ends[[0, -1]] + np.array([-0.5, 0.5]) * (ends[1] - ends[0]) for ends in (plane.x, plane.y)
    )
    image = AxesImage(
        axes,
        origin="lower",
        extent=(left, right, bottom, top),
        interpolation="bilinear",
        interpolation_stage="rgba",
    )
    image.set(cmap=scale.cmap, norm=scale.norm)
    image.set_data(extended(values) if len(border) else values)
    image.set_clip_box(axes.bbox)
    axes.add_image(image)
    if len(border):
        image.set_clip_path(_loops(border), axes.transData)
    return [image, *draw_outlines(axes, lines)]


def draw_outlines(axes: Axes, lines: Lines) -> list[Artist]:
    """Those of regions are white with dark edges, so that they show on any colour."""
    styles = ((lines.domain, INK, 0.9), (lines.regions, "black", 2.4), (lines.regions, "white", 1))
    return [
        draw_segments(axes, segments, colour, width)
        for segments, colour, width in styles
        if len(segments)
    ]


def draw_segments(axes: Axes, segments: Array, colour: str, width: float) -> Artist:
    # One line with gaps is drawn much faster than a line for each segment.
    joined = np.insert(segments, 2, np.nan, axis=1).reshape(-1, 2)
    lines = LineCollection([joined], colors=colour, linewidths=width, capstyle="round", zorder=2.4)
    return axes.add_collection(lines, autolim=False)


def draw_streamlines(
    axes: Axes, plane: Slice, velocity: Array, fastest: float, scale: ScalarMappable
) -> None:
    """Those of a velocity over (y, x, component), in a colour that shows on the `scale`."""
    u, v = (velocity[..., axis] for axis in plane.axes)
    # The streamlines of round-off would look like a flow.
    if largest(np.hypot(u, v)) > max(1e-5 * fastest, 1e-12):
        colour = (0, 0, 0, 0.55) if scale.cmap.name == "RdBu_r" else (1, 1, 1, 0.7)
        aspect = panel_shape(plane)[0]
        density = (0.9 * min(1, aspect**-0.5), 0.9 * min(1, aspect**0.5))
        axes.streamplot(
            plane.x, plane.y, u, v, color=colour, linewidth=0.55, density=density, arrowsize=0.6
        )


def _loops(segments: Array) -> Path:
    """The segments of a closed outline, joined end to start."""
    following = defaultdict(list)
    for start, end in segments.tolist():
        following[tuple(start)].append(tuple(end))
    loops = []
    for start in list(following):
        loop = [start]
        while following[loop[-1]]:
            loop.append(following[loop[-1]].pop())
        if len(loop) > 1:
            loops.append(Path(loop, closed=True))
    return Path.make_compound_path(*loops)
