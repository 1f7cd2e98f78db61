"""The report's figures of a shape: before and after, and the sensitivity on its walls."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from thermoflow.core.arrays import Array
from thermoflow.geometry.arrays import area_vectors
from thermoflow.report.figures.field_plots import compass
from thermoflow.report.figures.plots import BLUE, GREY, ORANGE, WIDTH, colour_bar, panels
from thermoflow.store import stored_shape
from thermoflow.store.extra_array import ExtraArray
from thermoflow.store.stored_shape import StoredWall
from thermoflow.store.wall_views import EYES, view_axes

MOST_FACETS = 300_000
# The edges of more triangles would hide them.
MOST_OUTLINED = 4000
# Around the free walls, as a share of their extent.
MARGIN = 0.12
_SENSITIVITY = (
    "The sensitivity: by how much the objective grows as a unit area of wall moves out of the "
    "domain by a unit length. Where shape.keep holds the volume, the search evens it out."
)
Walls = dict[str, StoredWall]


def shape_figures(arrays: dict[str, ExtraArray]) -> Iterator[tuple[str, Figure]]:
    """Each with its caption."""
    names = {"before": stored_shape.START, "after": stored_shape.END}
    walls = {label: StoredWall.read(arrays, name, MOST_FACETS) for label, name in names.items()}
    sensitive = {label: wall for label, wall in walls.items() if wall.sensitivity is not None}
    if walls["after"].corners.shape[2] == 3:
        yield "The free walls before and after, from two opposite sides.", _views(walls, None)
        if sensitive:
            yield _SENSITIVITY, _views(sensitive, _scale(sensitive))
        return
    others = {label: _others(arrays, stored_shape.OTHERS[name]) for label, name in names.items()}
    caption = "The free walls before and after. Other boundaries are grey."
    yield caption, _outlines(walls, others["after"])
    if sensitive:
        yield _SENSITIVITY, _coloured_outlines(sensitive, others)


def _others(arrays: dict[str, ExtraArray], name: str) -> Array:
    """A domain whose every boundary is free has none."""
    if name not in arrays:
        return np.zeros((0, 2, 2))
    return StoredWall.read(arrays, name, MOST_FACETS).corners


def _outlines(walls: Walls, others: Array) -> Figure:
    frame = _frame([wall.corners for wall in walls.values()])
    figure, ((axes,),) = panels(1, 1, min(_aspect(frame) * (WIDTH - 1), 5.5) + 0.9)
    _set_plane(axes, frame, others)
    for (label, wall), colour, width in zip(walls.items(), (ORANGE, BLUE), (1.2, 2), strict=True):
        lines = LineCollection([*wall.corners], colors=colour, linewidths=width, capstyle="round")
        axes.add_collection(lines).set_label(label)
    axes.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def _coloured_outlines(walls: Walls, others: dict[str, Array]) -> Figure:
    frame, scale = _frame([wall.corners for wall in walls.values()]), _scale(walls)
    height = min(_aspect(frame) * (WIDTH - 2) / len(walls), 5.0) + 1.0
    figure, grid = panels(1, len(walls), height, sharey=True)
    for axes, (label, wall) in zip(grid.flat, walls.items(), strict=True):
        _set_plane(axes, frame, others[label])
        for colours, width in (("black", 6), (_colours(wall, scale), 4.8)):
            lines = LineCollection(
                [*wall.corners], colors=colours, linewidths=width, capstyle="round"
            )
            axes.add_collection(lines)
        axes.set_title(label, fontsize=10)
        axes.label_outer()
    colour_bar(figure, grid, scale, _all_values(walls), "sensitivity")
    return figure


def _views(walls: Walls, scale: ScalarMappable | None) -> Figure:
    """A row for each side, in which the walls have one frame. Near facets are painted last."""
    seen = [[wall.corners @ view_axes(eye).T for wall in walls.values()] for eye in EYES]
    frames = [_frame([corners[..., :2] for corners in row]) for row in seen]
    height = min(_aspect(frames[0]) * (WIDTH - 1.5) / len(walls), 3.8) + 0.35
    figure, grid = panels(len(EYES), len(walls), len(EYES) * height)
    for (view, column), axes in np.ndenumerate(grid):
        (label, wall), corners = list(walls.items())[column], seen[view][column]
        normals = area_vectors(corners)
        light = np.abs(normals @ [-0.3, 0.5, 0.81]) / np.linalg.norm(normals, axis=1)
        colours = _colours(wall, scale)[:, :3] if scale else np.array([0.62, 0.75, 0.92])
        colours = colours * (0.55 + 0.45 * light[:, None]).clip(max=1)
        order = np.argsort(corners[..., 2].mean(axis=1))
        edges = colours * (0.75 if len(corners) <= MOST_OUTLINED else 1)
        style = {"facecolors": colours[order], "edgecolors": edges[order], "linewidths": 0.3}
        axes.add_collection(PolyCollection([*corners[order, :, :2]], **style))
        axes.set(xlim=frames[view][:, 0], ylim=frames[view][:, 1], aspect=1)
        axes.set_title(label, fontsize=10)
        axes.set_axis_off()
        if column == 0:
            compass(axes, EYES[view])
    if scale:
        colour_bar(figure, grid, scale, _all_values(walls), "sensitivity")
    return figure


def _frame(walls: list[Array]) -> Array:
    """The lower and upper corner of a rectangle around some facets."""
    points = np.concatenate(walls).reshape(-1, 2)
    margin = MARGIN * np.ptp(points, axis=0).max()
    return np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])


def _aspect(frame: Array) -> float:
    width, height = np.ptp(frame, axis=0)
    return float(height / width)


def _set_plane(axes: Axes, frame: Array, others: Array) -> None:
    axes.add_collection(LineCollection([*others], colors=GREY, linewidths=1))
    axes.set(xlim=frame[:, 0], ylim=frame[:, 1], aspect=1, xlabel="x", ylabel="y")


def _all_values(walls: Walls) -> Array:
    values = np.concatenate([np.asarray(wall.sensitivity).ravel() for wall in walls.values()])
    return values[np.isfinite(values)]


def _scale(walls: Walls) -> ScalarMappable:
    """It leaves out the extremes, since a tip's sensitivity has no bound."""
    values = _all_values(walls)
    low, high = np.percentile(values, [2, 98]) if values.any() else (-1.0, 1.0)
    largest = max(-low, high)
    if min(-low, high) > 0.1 * largest:
        return ScalarMappable(Normalize(-largest, largest), "RdBu_r")
    return ScalarMappable(Normalize(min(low, 0), max(high, 0)), "viridis")


def _colours(wall: StoredWall, scale: ScalarMappable) -> Array:
    """Each facet's, from the mean at its corners. One that cannot move is grey."""
    means = np.ma.masked_invalid(np.asarray(wall.sensitivity)).mean(axis=1)
    colours = scale.to_rgba(means.filled(0))
    colours[np.ma.getmaskarray(means), :3] = 0.8
    return colours
