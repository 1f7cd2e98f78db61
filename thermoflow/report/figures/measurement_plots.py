"""The report's figures of measured values beside what the model gives for them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.spatial import KDTree

from thermoflow.core.arrays import Array
from thermoflow.report.figures import plots
from thermoflow.report.figures.plots import BLUE, GREY, ORANGE
from thermoflow.store.extra_array import ExtraArray

_Rows = NDArray[np.intp]
MOST_ROWS, MOST_DOTS, MOST_CURVES = 2_000_000, 5_000, 6


@dataclass(frozen=True)
class _Fitted:
    """One table's arrays from results.nc, with a row for each measurement."""

    measured: Array
    fit: Array
    noise: Array
    misfit: Array
    position: Array
    time: Array
    labels: list[str]

    @classmethod
    def read(cls, name: str, arrays: Mapping[str, ExtraArray], label: str) -> "_Fitted":
        stem = f"measured_{name}"
        rows = slice(None, None, 1 + len(arrays[stem].values) // MOST_ROWS)
        found = {key.removeprefix(stem): array.values for key, array in arrays.items()}
        measured, fit, noise, misfit = (
            found[key][rows] for key in ("", "_fit", "_noise", "_misfit")
        )
        position = found["_position"][rows] if "_position" in found else measured[:, :0]
        time = found["_time"][rows] if "_time" in found else np.zeros(len(measured))
        labels = [*map(_label, found["_direction"][:])] if "_direction" in found else [label]
        return cls(measured, fit, noise, misfit, position, time, labels)


def measurement_figures(
    name: str, arrays: Mapping[str, ExtraArray], measured: str = ""
) -> Iterator[tuple[str, Figure]]:
    """Captions and figures for one table. `measured` is what it measures, if that is a scalar."""
    table = _Fitted.read(name, arrays, measured or name)
    sites, site_numbers = np.unique(table.position, axis=0, return_inverse=True)
    if len(sites) <= MOST_CURVES and np.ptp(table.time) > 0:
        caption = (
            f"{name}: the measured values, with bars of one standard deviation, and the model. "
            "Noise alone leaves 95 % of the misfits within the grey band."
        )
        yield caption, _curves(table, sites, site_numbers.ravel())
        return
    if len(sites) > MOST_CURVES:
        rows, axes, where = _one_plane(table)
        if len(axes) == 2:
            yield f"{name}{where}. Gaps are white.", _maps(table, rows, axes)
        else:
            yield f"{name}{where}.", _profiles(table, rows, axes[0])
    caption = f"{name}: all values. If only noise is left, the bars follow the normal curve."
    yield caption, _agreement(table)


def _label(direction: Array) -> str:
    axis = int(np.abs(direction).argmax())
    if abs(direction[axis]) > 0.9999:
        return ("-" if direction[axis] < 0 else "") + "uvw"[axis]
    return f"along ({', '.join(f'{value + 0.0:.2g}' for value in direction.round(2))})"


def _curves(table: _Fitted, sites: Array, site_numbers: _Rows) -> Figure:
    components = len(table.labels)
    figure, (*shown, last) = plots.panel_for_each(len(sites) * components + 1, row_height=2.6)
    dots = slice(None, None, 1 + table.misfit.size // MOST_DOTS)
    last.plot(table.time[dots], table.misfit[dots], ".", markersize=3, color=ORANGE)
    last.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
    plots.finish(last, "time", "misfit / noise")
    for index, axes in enumerate(shown):
        site, component = divmod(index, components)
        _beside_model(axes, table, np.flatnonzero(site_numbers == site), table.time, component)
        plots.finish(axes, "time", table.labels[component])
        if sites.shape[1]:
            axes.set_title(
                f"at ({', '.join(f'{value:.4g}' for value in sites[site])})", fontsize=10
            )
    shown[0].legend(frameon=False)
    return figure


def _profiles(table: _Fitted, rows: _Rows, axis: int) -> Figure:
    figure, shown = plots.panel_for_each(len(table.labels), row_height=3.0)
    for component, axes in enumerate(shown):
        _beside_model(axes, table, rows, table.position[:, axis], component)
        plots.finish(axes, "xyz"[axis], table.labels[component])
    shown[0].legend(frameon=False)
    return figure


def _beside_model(axes: Axes, table: _Fitted, rows: _Rows, along: Array, component: int) -> None:
    rows = rows[np.argsort(along[rows])][:: 1 + len(rows) // MOST_DOTS]
    measured, noise = table.measured[rows, component], table.noise[rows, component]
    style: dict[str, Any] = {"fmt": "o", "markersize": 3, "elinewidth": 0.7, "color": ORANGE}
    axes.errorbar(along[rows], measured, np.nan_to_num(noise), label="measured", **style)
    axes.plot(along[rows], table.fit[rows, component], color=BLUE, label="model", zorder=3)


def _one_plane(table: _Fitted) -> tuple[_Rows, list[int], str]:
    """The rows to be drawn, the axes along which they spread, and words for where they lie.

    They are those of the strongest frame, and of the middle layer across the thinnest direction.
    """
    rows, where = np.arange(len(table.time)), ""
    times, frames = np.unique(table.time, return_inverse=True)
    if 1 < len(times) < len(rows) / MOST_CURVES:
        frame = np.bincount(frames, np.nansum(table.fit**2, axis=1)).argmax()
        rows, where = rows[frames == frame], f" at t = {times[frame]:.4g}"
    elif len(times) > 1:
        where = " at all times"
    spreads = np.ptp(table.position[rows], axis=0)
    axes = np.flatnonzero(spreads >= 1e-6 * spreads.max()).tolist()
    if len(axes) == 3:
        across = 2 - int(spreads[::-1].round(9).argmin())
        levels = table.position[rows, across]
        middle = np.sort(levels)[len(levels) // 2]
        rows = rows[np.abs(levels - middle) < 0.5 * _spacing(table.position[rows])]
        axes.remove(across)
        where += f" near {'xyz'[across]} = {middle:.4g}"
    return rows, axes, where


def _spacing(points: Array) -> float:
    """The usual distance between neighbours."""
    points = np.unique(points, axis=0)
    tree = KDTree(points, balanced_tree=False)
    distances, _ = tree.query(points[:: 1 + len(points) // MOST_DOTS], k=2)
    return float(np.median(distances[:, 1])) if len(points) > 1 else 1.0


def _tile_size(points: Array) -> Array:
    """The steps of the points' grid along both axes; or, with no grid, their usual distance."""
    spacing = _spacing(points)
    gaps = [np.diff(np.sort(along)) for along in points.T]
    steps = [gap[gap > 1e-2 * spacing] for gap in gaps]
    if all(len(step) and step.min() > 0.9 * spacing for step in steps):
        return np.array([step.min() for step in steps])
    return np.full(2, spacing)


def _maps(table: _Fitted, rows: _Rows, axes: list[int]) -> Figure:
    points = table.position[rows][:, axes]
    size = _tile_size(points)
    squares: Any = points[:, None] + size / 2 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    width, height = np.ptp(points, axis=0) + size
    row_height = float(np.clip(3.0 * height / width, 0.7, 3.6)) + 0.45
    count = len(table.labels)
    figure, grid = plots.panels(count, 3, row_height * count + 0.5, sharex=True, sharey=True)
    misfits = ScalarMappable(Normalize(-3, 3), "PuOr")
    for component, line in enumerate(grid):
        measured, fit, misfit = (
            v[rows, component] for v in (table.measured, table.fit, table.misfit)
        )
        scale = plots.colours(np.concatenate([measured, fit]))
        for panel, values, own in zip(
            line, (measured, fit, misfit), (scale, scale, misfits), strict=True
        ):
            cells = PolyCollection(squares, array=values, norm=own.norm, cmap=own.cmap)
            cells.set(antialiased=False, linewidth=0)
            panel.add_collection(cells)
            panel.autoscale(tight=True)
            panel.set_aspect("equal" if 1 / 12 < width / height < 12 else "auto")
        for panel, title in zip(line, ("measured", "model", "misfit / noise"), strict=True):
            panel.set_title(f"{table.labels[component]}: {title}", fontsize=10)
        figure.colorbar(scale, ax=line[:2], aspect=8, shrink=0.9)
        figure.colorbar(misfits, ax=line[2], extend="both", aspect=8, shrink=0.9)
        line[0].set_ylabel("xyz"[axes[1]])
    for panel in grid[-1]:
        panel.set_xlabel("xyz"[axes[0]])
    return figure


def _agreement(table: _Fitted) -> Figure:
    figure, ((left, right),) = plots.panels(1, 2, 3.2)
    dots = slice(None, None, 1 + table.measured.size // MOST_DOTS)
    left.plot(table.fit.ravel()[dots], table.measured.ravel()[dots], ".", markersize=2, color=BLUE)
    left.axline((float(np.nanmean(table.fit)),) * 2, slope=1, color=GREY, linewidth=1)
    plots.finish(left, "model", "measured")

    scores = table.misfit[np.isfinite(table.misfit)]
    reach = max(4.0, float(np.percentile(np.abs(scores), 99)))
    bins = int(np.clip(np.sqrt(len(scores)), 8, 60))
    right.hist(
        scores.clip(-reach, reach), bins, range=(-reach, reach), density=True, color=BLUE, alpha=0.6
    )
    line = np.linspace(-4, 4, 200)
    right.plot(line, np.exp(-(line**2) / 2) / np.sqrt(2 * np.pi), color=ORANGE)
    plots.finish(right, "misfit / noise", "density")
    return figure
