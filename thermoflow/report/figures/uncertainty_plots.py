"""The report's figures of error bars."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from thermoflow.core.arrays import Array
from thermoflow.report.figures.control_plots import control_figures
from thermoflow.report.figures.plots import (
    BLUE,
    GREY,
    WIDTH,
    colour_bar,
    colours,
    finish,
    hide_round_off,
    painted,
    panel_for_each,
    panels,
)
from thermoflow.store.extra_array import ExtraArray
from thermoflow.store.results import StoredResults
from thermoflow.store.stored_control import StoredControl

# The half width of a 95 % band, in standard deviations.
BAND = 1.96
MOST_BANDS = 12
MOST_NUMBERED = 12


def uncertainty_figures(
    results: StoredResults, entry: Mapping[str, Any]
) -> Iterator[tuple[str, Figure]]:
    """Captions and figures, from the results and the summary's `uncertainty`."""
    arrays = results.extras.get("uncertainty", {})
    if len(entry["correlations"]) > 1:
        caption = "Correlations. Near 1 or -1, the data cannot tell two parameters apart."
        yield caption, _correlations(entry["correlations"])
    for control in results.controls.values():
        yield from _control_figures(control)
    names = [name for name in results.quantities if f"{name}_deviation" in arrays][:MOST_BANDS]
    if names and len(results.times) > 1:
        figure, shown = panel_for_each(len(names), row_height=3.0)
        for axes, name in zip(shown, names, strict=True):
            deviations = arrays[f"{name}_deviation"].values[:]
            _band(axes, results.times, results.quantities[name], deviations, name)
        yield "The quantities with their 95 % bands.", figure
    maps = results.extras.get("deviation_map", {})
    for name, array in maps.items():
        if len(array.dimensions) == 2:
            end = " at the end" if len(results.times) > 1 else ""
            yield f"The {array.meaning}{end}.", _map(maps, name)
    if information := arrays.get("pattern_information"):
        caption = "The patterns of the controls. Above the line, the data tell more than the prior."
        yield caption, _information(information.values[:])


def _control_figures(control: StoredControl) -> Iterator[tuple[str, Figure]]:
    if control.deviations is None:
        return
    if control.points is not None:
        deviations = replace(control, name=f"{control.name}_deviation", values=control.deviations)
        for label, figure in control_figures(deviations):
            yield (
                f"The standard deviation of {label.replace(deviations.name, control.name)}.",
                figure,
            )
    elif control.times is not None:
        figure, shown = panel_for_each(control.values.shape[2], row_height=3.0)
        for index, axes in enumerate(shown):
            label = f"{control.name}[{index}]" if control.vector else control.name
            values, spread = control.values[:, 0, index], control.deviations[:, 0, index]
            _band(axes, control.times, values, spread, label)
        yield f"The control {control.name} with its 95 % band.", figure


def _band(axes: Axes, times: Array, values: Array, deviations: Array, label: str) -> None:
    half = BAND * np.where(np.isfinite(deviations), deviations, np.nan)
    axes.fill_between(times, values - half, values + half, color=BLUE, alpha=0.25, linewidth=0)
    axes.plot(times, values, color=BLUE, linewidth=1)
    if np.isinf(deviations).any():
        axes.set_title("the data leave it open", fontsize=10)
    hide_round_off(axes)
    finish(axes, "time", label)


def _correlations(correlations: Mapping[str, Mapping[str, float]]) -> Figure:
    labels = list(correlations)
    matrix = np.array([list(row.values()) for row in correlations.values()], dtype=float)
    figure, ((axes,),) = panels(1, 1, min(2.2 + 0.4 * len(labels), 9))
    figure.set_layout_engine("compressed")
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    axes.set_xticks(range(len(labels)), labels, rotation=45, ha="right", fontsize=8)
    axes.set_yticks(range(len(labels)), labels, fontsize=8)
    for (row, column), value in np.ndenumerate(matrix) if len(labels) <= MOST_NUMBERED else ():
        colour = "white" if abs(value) > 0.6 else "black"
        text = f"{round(value, 2) + 0.0:.2f}"
        axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
    figure.colorbar(image, ax=axes, label="correlation")
    return figure


def _map(maps: Mapping[str, ExtraArray], name: str) -> Figure:
    x, y, values = (maps[key].values[:] for key in ("map_x", "map_y", name))
    figure, grid = panels(1, 1, np.clip((WIDTH - 2) * np.ptp(y) / np.ptp(x), 1.2, 4) + 0.7)
    figure.set_layout_engine("compressed")
    scale = colours(values)
    scale.set_clim(vmin=0)
    grid[0, 0].pcolormesh(x, y, values, **painted(scale))
    grid[0, 0].set(aspect="equal", xlabel="x", ylabel="y")
    colour_bar(figure, grid, scale, values, name)
    return figure


def _information(values: Array) -> Figure:
    figure, ((axes,),) = panels(1, 1, 3.0)
    axes.semilogy(np.arange(1, len(values) + 1), values, ".-", color=BLUE)
    axes.axhline(1, color=GREY, linewidth=1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    finish(axes, "pattern", "data / prior")
    return figure
