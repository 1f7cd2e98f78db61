"""The report's figures of convergence and quantities, and the style of them all."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from thermoflow.core.arrays import Array
from thermoflow.store.pictures import Pictures
from thermoflow.store.results import StoredResults

WIDTH = 11.0
BLUE, ORANGE, GREY = "#1f5fa8", "#c8620a", "#8a8f98"


def panels(rows: int, columns: int, height: float, **options: object) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)  # type: ignore[call-overload]


def panel_for_each(count: int, row_height: float) -> tuple[Figure, list[Axes]]:
    """A figure with so many panels, in rows of up to three."""
    columns = min(count, 3 if count != 4 else 2)
    rows = -(-count // columns)
    figure, grid = panels(rows, columns, row_height * rows)
    for unused in grid.flat[count:]:
        unused.remove()
    return figure, list(grid.flat[:count])


def hide_round_off(axes: Axes) -> None:
    """Show a constant, such as a conserved total, as a flat line."""
    low, high = axes.get_ylim()
    if high - low < 1e-9 * abs(high):
        axes.set_ylim(*sorted([0.99 * high, 1.01 * high]))


def share_power_of_ten(axes: Axes) -> None:
    """Label both axes of a picture of space in one unit, such as thousandths if it is small."""
    size = np.abs([axes.get_xlim(), axes.get_ylim()]).max()
    power = 0 if 0.1 <= size < 1e5 else 3 * int(np.log10(size) // 3)
    for axis in (axes.xaxis, axes.yaxis):
        labels = axis.get_major_formatter()
        if isinstance(labels, ScalarFormatter):
            labels.set_powerlimits((power, power) if power else (-6, 6))


def colours(values: Array, sequential: str = "viridis") -> ScalarMappable:
    """A diverging map centred on zero if the values have both signs, else a sequential one."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if finite.size > 1000:
        # A brief spike would wash out all the rest. Colour bars show where values were cut off.
        bulk = np.percentile(finite[finite != 0] if finite.any() else finite, [0.5, 99.5])
        low, high = (
            (float(end) for end in bulk) if np.ptp(bulk) < 0.6 * (high - low) else (low, high)
        )
    largest = max(-low, high)
    if min(-low, high) > 0.1 * largest:
        return ScalarMappable(Normalize(-largest, largest), "RdBu_r")
    if high - low <= 1e-6 * largest:
        high = low + (0.01 * largest or 1)
    return ScalarMappable(Normalize(low, high), sequential)


def painted(scale: ScalarMappable) -> dict[str, Any]:
    """How a mesh of values is drawn on a scale."""
    return {"norm": scale.norm, "cmap": scale.cmap, "shading": "gouraud"}


def colour_bar(
    figure: Figure, axes: np.ndarray, scale: ScalarMappable, values: Array, label: str
) -> None:
    low, high = scale.get_clim()
    below, above = (values < low).any(), (values > high).any()
    extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
    figure.colorbar(scale, ax=axes, label=label, extend=extend, aspect=12 + 8 * len(axes))


def finish(axes: Axes, x_label: str, y_label: str) -> None:
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def convergence(results: StoredResults) -> Figure:
    figure, ((left, right),) = panels(1, 2, 3.2)
    norms = results.gradient_norm / (results.gradient_norm[0] or 1)
    curves = ((left, results.objective, "objective"), (right, norms, "gradient norm / initial"))
    for axes, values, label in curves:
        ends = np.cumsum(results.solves, dtype=int)[:-1]
        for solve, part in enumerate(np.split(np.arange(len(values)), ends)):
            axes.plot(
                part - solve, values[part], "o-", color=(BLUE, ORANGE)[solve % 2], markersize=3
            )
        if values.min() > 0 and values.max() > 10 * values.min():
            axes.set_yscale("log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        finish(axes, "iteration", label)
    return figure


def comparison(results: StoredResults, name: str, other: str) -> Figure:
    figure, ((axes,),) = panels(1, 1, 3.2)
    axes.plot(results.times, results.quantities[other], "--", color=ORANGE, label=other)
    style = ".-" if len(results.times) < 50 else "-"
    axes.plot(results.times, results.quantities[name], style, color=BLUE, label=name)
    axes.legend(frameon=False)
    finish(axes, "time", name)
    return figure


def quantities(
    results: StoredResults, names: list[str], others: list[Pictures], label: str
) -> Figure:
    figure, shown = panel_for_each(len(names), row_height=3.0)
    for axes, name in zip(shown, names, strict=True):
        for run in others:
            axes.plot(results.times, run.quantities[name], "--", color=GREY, label=run.label)
        axes.plot(results.times, results.quantities[name], color=BLUE, label=label)
        hide_round_off(axes)
        finish(axes, "time", name)
    if others:
        shown[0].legend(frameon=False)
    return figure
