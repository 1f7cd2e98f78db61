"""The report's figures of fields: in a plane, on the walls, and the mesh."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.report.figures.plots import BLUE, GREY, WIDTH, colour_bar, colours, panels
from thermoflow.report.figures.slice_panels import (
    draw_outlines,
    draw_segments,
    draw_streamlines,
    field_label,
    field_scale,
    paint_field,
    panel_shape,
    set_plane,
)
from thermoflow.report.figures.slice_values import OF_THE_FLUID, largest, magnitude
from thermoflow.report.units import NO_UNITS, Units
from thermoflow.store.pictures import Pictures, Slice, Wall
from thermoflow.store.wall_views import EYES, view_axes

SHEAR_RANGE = 300
# A panel is empty if its values are below this share of the largest in the figure.
EMPTY = 1e-9


def field(
    name: str, runs: list[Pictures], steady: bool, plane: int = 0, units: Units = NO_UNITS
) -> Figure | None:
    """Each run at each time on one colour scale, without the panels that would be empty."""
    slices = [run.slices[plane] for run in runs]
    values = np.array([magnitude(cut.fields[name]) for cut in slices])
    filled = _filled(values)
    if not filled.any():
        return None
    scale, aspect = field_scale(name, values[filled]), panel_shape(slices[0])[0]
    places = np.stack(np.meshgrid(*_occupied(filled), indexing="ij"), axis=-1)
    # Long domains and steady cases have the runs side by side, and time going down.
    if steady or aspect < 0.4:
        places = places.swapaxes(0, 1)
    rows, columns = places.shape[:2]
    height = rows * (min(aspect * (WIDTH - 2) / columns, 4.2) + 0.45) + 0.4
    figure, grid = panels(rows, columns, height, sharex=True, sharey=True)
    figure.set_layout_engine("compressed")
    fastest = max(largest(cut.fields.get("velocity", 0)) for cut in slices)
    for axes, (index, frame) in zip(grid.flat, places.reshape(-1, 2), strict=True):
        cut = slices[index]
        set_plane(axes, cut)
        axes.label_outer()
        if not filled[index, frame]:
            axes.set_axis_off()
            continue
        paint_field(axes, cut, frame, name, values[index, frame], scale)
        if fastest and name not in OF_THE_FLUID:
            draw_streamlines(axes, cut, cut.fields["velocity"][frame], fastest, scale)
        axes.set_title(_title(runs, index, frame, steady, units), fontsize=10, parse_math=False)
    colour_bar(figure, grid, scale, values[filled], field_label(name))
    return figure


def _filled(values: Array) -> NDArray[np.bool_]:
    """From values over (run, frame, ...): whether there is anything to see in each frame."""
    sizes = np.array([[largest(frame) for frame in run] for run in values])
    return sizes > EMPTY * sizes.max()


def _occupied(filled: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The runs and the frames that have any panel."""
    return np.flatnonzero(filled.any(axis=1)), np.flatnonzero(filled.any(axis=0))


def against_target(name: str, run: Pictures) -> Figure:
    """The last frame of the first slice, its target, and their difference."""
    plane = run.slices[0]
    found, target = plane.fields[name][-1], np.atleast_3d(plane.targets[name])
    aspect = panel_shape(plane)[0]
    if aspect < 0.4:
        figure, grid = panels(3, 1, 3 * (aspect * (WIDTH - 2) + 0.5) + 0.4, sharex=True)
    else:
        figure, grid = panels(1, 3, min(aspect * 2.7, 4.2) + 0.8, sharey=True)
    both, misses = magnitude(np.array([found, target])), magnitude(found - target)
    shared, of_misses = field_scale(name, both), colours(misses, "magma")
    *compared, last = grid.flat
    for axes, title in zip(grid.flat, ("result", "target", "difference"), strict=True):
        set_plane(axes, plane)
        axes.set_title(title, fontsize=10)
        axes.label_outer()
    for axes, values in zip(compared, (found, target), strict=True):
        paint_field(axes, plane, -1, name, magnitude(values), shared)
        if name == "velocity":
            draw_streamlines(axes, plane, values, largest(both), shared)
    paint_field(last, plane, -1, name, misses, of_misses)
    colour_bar(figure, np.array([compared]), shared, both, field_label(name))
    colour_bar(figure, np.array([last]), of_misses, misses, field_label(name))
    return figure


def mesh(runs: list[Pictures]) -> Figure:
    """The mesh of the first slice in the last frame: that of each run, if they differ."""
    lines = [run.slices[0].lines.at(-1) for run in runs]
    if np.array_equal(lines[0].mesh, lines[-1].mesh) or not lines[0].mesh.size:
        runs, lines = runs[-1:], lines[-1:]
    plane = runs[-1].slices[0]
    aspect = panel_shape(plane)[0] if shows_whole_mesh(plane) else 1
    rows, columns = (len(runs), 1) if aspect < 0.4 else (1, len(runs))
    figure, grid = panels(rows, columns, rows * (min(aspect * (WIDTH - 1) / columns, 4.5) + 0.8))
    for axes, run, own in zip(grid.flat, runs, lines, strict=True):
        set_plane(axes, plane)
        if not shows_whole_mesh(run.slices[0]):
            lower, upper = _box(own.mesh)
            axes.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]))
        draw_segments(axes, own.mesh, BLUE, float(np.clip(30 / len(own.mesh) ** 0.5, 0.2, 0.6)))
        draw_outlines(axes, own)
        axes.set_title(run.label if len(runs) > 1 else "", fontsize=10)
    return figure


def shows_whole_mesh(plane: Slice) -> bool:
    """Whether the edges that were kept reach as far as the outline does within the picture."""
    lines, frame = plane.lines.at(-1), np.column_stack([plane.x[[0, -1]], plane.y[[0, -1]]])
    drawn, whole = (np.ptp(_box(own).clip(*frame), axis=0) for own in (lines.mesh, lines.domain))
    return bool((drawn > 0.95 * whole).all())


def _box(segments: Array) -> Array:
    return np.array([segments.min(axis=(0, 1)), segments.max(axis=(0, 1))])


def wall_shear(runs: list[Pictures], steady: bool, units: Units = NO_UNITS) -> Figure | None:
    """Each run from two sides at each time, on one logarithmic scale. Openings are grey."""
    walls = [run.wall for run in runs if run.wall]
    shear = np.array([wall.shear for wall in walls])
    indices, frames = _occupied(_filled(shear))
    if not len(frames):
        return None
    scale, crop = _logarithmic(shear), _crop(walls)
    aspect = crop[0].size / crop[1].size
    cases = list(product(indices, range(len(EYES)), frames))
    columns = len(frames) if len(frames) > 1 else len(EYES)
    rows = len(cases) // columns
    height = rows * (min(aspect * (WIDTH - 1.5) / columns, 4.2) + 0.35) + 0.2
    figure, grid = panels(rows, columns, height)
    for axes, (index, view, frame) in zip(grid.flat, cases, strict=True):
        _paint(axes, shear[index, frame, view], walls[index].light[view], scale, crop)
        axes.set_title(_title(runs, index, frame, steady, units), fontsize=10, parse_math=False)
        if frame == frames[0]:
            compass(axes, EYES[view])
    colour_bar(figure, grid, scale, shear, "wall shear stress")
    return figure


def wall_maps(runs: list[Pictures]) -> Figure:
    """A row for each field on the walls, with each run from two sides."""
    walls = [run.wall for run in runs if run.wall]
    names = list(walls[-1].maps)
    crop, views = _crop(walls), list(np.ndindex(len(runs), len(EYES)))
    height = min(crop[0].size / crop[1].size * (WIDTH - 1.5) / len(views), 3.2) + 0.2
    figure, grid = panels(len(names), len(views), len(names) * height + 0.3)
    for name, row in zip(names, grid, strict=True):
        values = np.array([wall.maps[name] for wall in walls])
        scale = colours(values, "plasma") if name == "osi" else _logarithmic(values)
        for axes, (index, view) in zip(row, views, strict=True):
            _paint(axes, values[index, view], walls[index].light[view], scale, crop)
            if name == names[0]:
                axes.set_title(_title(runs, index, 0, steady=True), fontsize=10)
                compass(axes, EYES[view])
        colour_bar(figure, row[None], scale, values, name)
    return figure


def _logarithmic(values: Array) -> ScalarMappable:
    known = values[values > 0]
    low, high = np.percentile(known, [1, 99.9]) if known.size else (0.1, 1.0)
    return ScalarMappable(LogNorm(np.clip(low, high / SHEAR_RANGE, high / 2), high), "plasma")


def _crop(walls: list[Wall]) -> tuple[Array, ...]:
    """The rows and columns in which any view shows something."""
    light = np.concatenate([wall.light for wall in walls])
    return np.ix_(*(np.isfinite(light).any(axis=(0, other)) for other in (2, 1)))


def _paint(
    axes: Axes, values: Array, light: Array, scale: ScalarMappable, crop: tuple[Array, ...]
) -> None:
    image = scale.to_rgba(np.nan_to_num(values).clip(min=1e-30))
    image[np.isnan(values), :3] = 0.8
    image[..., :3] *= 0.55 + 0.45 * np.nan_to_num(light)[..., None]
    image[..., 3] = np.isfinite(light)
    axes.imshow(image[crop].clip(0, 1), origin="lower", interpolation="antialiased")
    axes.set_axis_off()


def _title(
    runs: list[Pictures], index: int, frame: int, steady: bool, units: Units = NO_UNITS
) -> str:
    run = runs[index]
    parts = [run.label] if len(runs) > 1 else []
    if not steady:
        parts.append(units.equation("t", run.times[frame]))
    return ", ".join(parts)


def compass(axes: Axes, eye: Array) -> None:
    for name, direction in zip("xyz", view_axes(eye)[:2].T, strict=True):
        axes.annotate(
            name,
            (-0.03, 0.08),
            26 * direction,
            xycoords="axes fraction",
            textcoords="offset points",
            arrowprops={"arrowstyle": "<-", "color": GREY, "shrinkA": 0, "shrinkB": 0},
            fontsize=9,
            ha="center",
            va="center",
        )
