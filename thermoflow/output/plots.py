"""The report's figures of convergence, fields and quantities."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from thermoflow.adjoint.stepper import Array
from thermoflow.output.pictures import Pictures
from thermoflow.output.results import Results

WIDTH = 11.0
BLUE, GREY = "#1f5fa8", "#8a8f98"


def panels(rows: int, columns: int, height: float, **options: object) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)  # type: ignore[call-overload]


def colours(values: Array, sequential: str = "viridis") -> ScalarMappable:
    """A diverging map centred on zero if the values have both signs, else a sequential one."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if finite.size > 1000:
        # A brief spike would wash out all the rest. Colour bars show where values were cut off.
        bulk = np.percentile(finite[finite != 0] if finite.any() else finite, [0.5, 99.5])
        low, high = (
            (float(each) for each in bulk) if np.ptp(bulk) < 0.6 * (high - low) else (low, high)
        )
    largest = max(-low, high)
    if min(-low, high) > 0.1 * largest:
        return ScalarMappable(Normalize(-largest, largest), "RdBu_r")
    if high - low <= 1e-6 * largest:
        high = low + (0.01 * largest or 1)
    return ScalarMappable(Normalize(low, high), sequential)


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


def convergence(results: Results) -> Figure:
    figure, ((left, right),) = panels(1, 2, 3.2)
    norms = results.gradient_norm / (results.gradient_norm[0] or 1)
    curves = ((left, results.objective, "objective"), (right, norms, "gradient norm / initial"))
    for axes, values, label in curves:
        axes.plot(values, "o-", color=BLUE, markersize=3)
        if values.min() > 0 and values.max() > 10 * values.min():
            axes.set_yscale("log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        finish(axes, "iteration", label)
    return figure


def quantities(results: Results, others: list[Pictures], label: str) -> Figure:
    count = len(results.quantities)
    columns = min(count, 3 if count != 4 else 2)
    rows = -(-count // columns)
    figure, grid = panels(rows, columns, 3.0 * rows)
    for axes, (name, series) in zip(grid.flat, results.quantities.items(), strict=False):
        for run in others:
            axes.plot(results.times, run.quantities[name], "--", color=GREY, label=run.label)
        axes.plot(results.times, series, color=BLUE, label=label)
        finish(axes, "time", name)
    for unused in grid.flat[count:]:
        unused.remove()
    if others:
        grid[0, 0].legend(frameon=False)
    return figure


def field(name: str, runs: list[Pictures], steady: bool) -> Figure:
    """Each run at each time, on one colour scale, under the streamlines of the flow."""
    first = runs[0]
    values = np.array([run.fields[name] for run in runs])
    values = np.linalg.norm(values, axis=-1) if name == "velocity" else values[..., 0]
    scale = colours(values, "viridis" if name == "velocity" else "inferno")
    aspect = np.ptp(first.y) / np.ptp(first.x)
    # Long domains and steady cases have the runs side by side, and time going down.
    by_column = steady or aspect < 0.4
    rows, columns = values.shape[1::-1] if by_column else values.shape[:2]
    height = rows * (min(aspect * (WIDTH - 2) / columns, 4.2) + 0.45) + 0.4
    figure, grid = panels(rows, columns, height, sharex=True, sharey=True)
    figure.set_layout_engine("compressed")
    for (index, frame), axes in np.ndenumerate(grid.T if by_column else grid):
        run = runs[index]
        axes.pcolormesh(
            run.x, run.y, values[index, frame], norm=scale.norm, cmap=scale.cmap, shading="gouraud"
        )
        if "velocity" in run.fields:
            fastest = max(np.nanmax(np.abs(each.fields["velocity"]), initial=0) for each in runs)
            _streamlines(axes, run, frame, fastest, light=scale.cmap.name != "RdBu_r")
        if np.nanmax(np.abs(values[index, frame]), initial=0) == 0:
            note = "at rest" if name == "velocity" else "zero"
            axes.text(0.5, 0.5, note, color=GREY, ha="center", transform=axes.transAxes)
        title = [run.label] * (len(runs) > 1) + [f"t = {run.times[frame]:.4g}"] * (not steady)
        axes.set_title(", ".join(title), fontsize=10)
        axes.set(aspect="equal", xlabel="x", ylabel="y", xlim=run.x[[0, -1]], ylim=run.y[[0, -1]])
        axes.locator_params(nbins=4, steps=[1, 2, 5, 10])
        axes.label_outer()
    colour_bar(figure, grid, scale, values, "speed" if name == "velocity" else name)
    return figure


def _streamlines(axes: Axes, run: Pictures, frame: int, fastest: float, light: bool) -> None:
    u, v = (np.ma.masked_invalid(run.fields["velocity"][frame, ..., axis]) for axis in (0, 1))
    # The streamlines of round-off would look like a flow.
    if np.ma.filled(np.hypot(u, v), 0).max() > max(1e-5 * fastest, 1e-12):
        colour = (1, 1, 1, 0.7) if light else (0, 0, 0, 0.55)
        axes.streamplot(
            run.x, run.y, u, v, color=colour, linewidth=0.55, density=0.9, arrowsize=0.6
        )
