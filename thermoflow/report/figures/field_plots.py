"""The report's figures of fields: in a plane, and on the walls."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from thermoflow.core.arrays import Array
from thermoflow.report.figures.plots import GREY, WIDTH, colour_bar, colours, painted, panels
from thermoflow.store.pictures import Pictures, Slice, Wall
from thermoflow.store.wall_views import EYES, view_axes

SHEAR_RANGE = 300
SLIMMEST = 6


def panel_shape(plane: Slice) -> tuple[float, float]:
    """A panel's height over its width, and how much it is stretched to keep that in bounds."""
    true = float(np.ptp(plane.y) / np.ptp(plane.x))
    shown = min(max(true, 1 / SLIMMEST), SLIMMEST)
    return shown, shown / true


def field(name: str, runs: list[Pictures], steady: bool, plane: int = 0) -> Figure:
    """Each run at each time, on one colour scale, under the streamlines of the flow."""
    slices = [run.slices[plane] for run in runs]
    first = slices[0]
    values = np.array([cut.fields[name] for cut in slices])
    values = np.linalg.norm(values, axis=-1) if name == "velocity" else values[..., 0]
    scale = colours(values, "viridis" if name == "velocity" else "inferno")
    aspect, stretch = panel_shape(first)
    # Long domains and steady cases have the runs side by side, and time going down.
    by_column = steady or aspect < 0.4
    rows, columns = values.shape[1::-1] if by_column else values.shape[:2]
    height = rows * (min(aspect * (WIDTH - 2) / columns, 4.2) + 0.45) + 0.4
    figure, grid = panels(rows, columns, height, sharex=True, sharey=True)
    figure.set_layout_engine("compressed")
    style = painted(scale)
    for (index, frame), axes in np.ndenumerate(grid.T if by_column else grid):
        axes.pcolormesh(first.x, first.y, values[index, frame], **style)
        if "velocity" in first.fields:
            fastest = max(np.nanmax(np.abs(cut.fields["velocity"]), initial=0) for cut in slices)
            _streamlines(axes, slices[index], frame, fastest, light=scale.cmap.name != "RdBu_r")
        outline(axes, slices[index], frame)
        if np.nanmax(np.abs(values[index, frame]), initial=0) == 0:
            note = "at rest" if name == "velocity" else "zero"
            axes.text(0.5, 0.5, note, color=GREY, ha="center", transform=axes.transAxes)
        axes.set_title(_title(runs, index, frame, steady), fontsize=10)
        across, upward = ("xyz"[axis] for axis in first.axes)
        axes.set(aspect=stretch, xlabel=across, ylabel=upward)
        axes.set(xlim=first.x[[0, -1]], ylim=first.y[[0, -1]])
        axes.locator_params(nbins=4, steps=[1, 2, 5, 10])
        axes.label_outer()
    colour_bar(figure, grid, scale, values, "speed" if name == "velocity" else name)
    return figure


def outline(axes: Axes, plane: Slice, frame: int) -> list[Artist]:
    """Draw the outlines of regions, in white with dark edges so that they show on any colour."""
    if plane.regions is None:
        return []
    numbers = plane.regions[frame] if plane.regions.ndim == 3 else plane.regions
    numbers = np.ma.masked_invalid(numbers)
    lines: list[Artist] = []
    for number in np.unique(numbers.compressed())[1:]:
        for colour, width in (("black", 2.4), ("white", 1.0)):
            style: dict[str, Any] = {"colors": colour, "linewidths": width, "zorder": 5 - width}
            lines.append(axes.contour(plane.x, plane.y, 1.0 * (numbers == number), [0.5], **style))
    return lines


def against_target(name: str, run: Pictures) -> Figure:
    """The last frame of the first slice, its target, and their difference."""
    plane = run.slices[0]
    found, target = plane.fields[name][-1, ..., 0], plane.targets[name]
    aspect, stretch = panel_shape(plane)
    figure, (row,) = panels(1, 3, min(aspect * 2.7, 4.2) + 0.8, sharey=True)
    shared = colours(np.array([found, target]), "inferno")
    shown = {name: found, "target": target, "difference": found - target}
    for axes, (title, values) in zip(row, shown.items(), strict=True):
        scale = colours(values) if axes is row[-1] else shared
        axes.pcolormesh(plane.x, plane.y, values, **painted(scale))
        axes.set(aspect=stretch, xlabel="x", title=title)
        figure.colorbar(scale, ax=axes, shrink=0.8)
    row[0].set(ylabel="y")
    return figure


def wall_shear(runs: list[Pictures], steady: bool) -> Figure:
    """Each run from two sides at each time, on one logarithmic scale. Openings are grey."""
    walls = [run.wall for run in runs if run.wall]
    shear = np.array([wall.shear for wall in walls])
    scale, crop = _logarithmic(shear), _crop(walls)
    aspect = crop[0].size / crop[1].size
    cases = list(np.ndindex(len(runs), len(EYES), shear.shape[1]))
    columns = shear.shape[1] if shear.shape[1] > 1 else len(EYES)
    rows = len(cases) // columns
    height = rows * (min(aspect * (WIDTH - 1.5) / columns, 4.2) + 0.35) + 0.2
    figure, grid = panels(rows, columns, height)
    for axes, (index, view, frame) in zip(grid.flat, cases, strict=True):
        _paint(axes, shear[index, frame, view], walls[index].light[view], scale, crop)
        axes.set_title(_title(runs, index, frame, steady), fontsize=10)
        if frame == 0:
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


def _title(runs: list[Pictures], index: int, frame: int, steady: bool) -> str:
    run = runs[index]
    parts = [run.label] if len(runs) > 1 else []
    if not steady:
        parts.append(f"t = {run.times[frame]:.4g}")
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


def _streamlines(axes: Axes, plane: Slice, frame: int, fastest: float, light: bool) -> None:
    u, v = (np.ma.masked_invalid(plane.fields["velocity"][frame, ..., k]) for k in plane.axes)
    # The streamlines of round-off would look like a flow.
    if np.ma.filled(np.hypot(u, v), 0).max() > max(1e-5 * fastest, 1e-12):
        colour = (1, 1, 1, 0.7) if light else (0, 0, 0, 0.55)
        aspect = panel_shape(plane)[0]
        density = (0.9 * min(1, aspect**-0.5), 0.9 * min(1, aspect**0.5))
        axes.streamplot(
            plane.x, plane.y, u, v, color=colour, linewidth=0.55, density=density, arrowsize=0.6
        )
