"""A refinement study's table, for the screen and for report.html, and a plot of each figure."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from thermoflow.report.figures import plots
from thermoflow.report.page import Image, rounded, write_page
from thermoflow.store.folder import RunFolder
from thermoflow.store.refinement import Comparison, Figure, MeshLevel, Refinement
from thermoflow.store.settling import percent

PLOTS_AN_IMAGE = 12
CAPTION = (
    "Each figure against the size of the cells. The dashed curve follows the observed order to the "
    "extrapolated value, and the bar on the finest level is its grid convergence index."
)


def write_refinement_report(path: Path) -> Comparison:
    study = Refinement.read(path)
    found = study.write(path)
    starts = range(0, len(found.figures), PLOTS_AN_IMAGE)
    write_page(
        RunFolder(path).report,
        "refinement.html",
        title=study.title,
        found=found,
        table=table(found),
        linked=[level for level in found.levels if RunFolder(path / level.folder).report.exists()],
        images=[_image(found.levels, found.figures[n : n + PLOTS_AN_IMAGE]) for n in starts],
    )
    return found


def table(found: Comparison) -> list[list[str]]:
    """The headings, and then a row for each figure."""
    levels = [f"level {number}" for number in range(1, len(found.levels) + 1)]
    rows = [["figure", "kind", *levels, "order", "extrapolated", "index", "verdict"]]
    for figure in found.figures:
        order, limit = figure.settling.order, figure.settling.extrapolated
        index = figure.settling.index
        rows.append(
            [
                figure.name,
                figure.kind,
                *("-" if value is None else rounded(value) for value in figure.values),
                "-" if order is None else f"{order:.2f}",
                "-" if limit is None else rounded(limit),
                "-" if index is None else percent(index) if index < 0.995 else "> 100 %",
                figure.settling.verdict,
            ]
        )
    if any(figure.scatter is not None for figure in found.figures):
        scatters = ("-" if f.scatter is None else percent(f.scatter) for f in found.figures)
        for row, entry in zip(rows, ("between beats", *scatters), strict=True):
            row.insert(-1, entry)
    return rows


def _image(levels: list[MeshLevel], figures: list[Figure]) -> Image:
    picture, panels = plots.panel_for_each(len(figures), row_height=3.0)
    for axes, figure in zip(panels, figures, strict=True):
        _draw(axes, levels, figure)
    return Image.of(CAPTION, picture)


def _draw(axes: Axes, levels: list[MeshLevel], figure: Figure) -> None:
    done = [pair for pair in zip(levels, figure.values, strict=True) if pair[0].done]
    sizes = np.array([level.cell_size for level, _ in done])
    sizes /= sizes[0]
    values, judged = np.array([value for _, value in done], dtype=float), figure.settling
    colour = plots.BLUE if judged.settled else plots.ORANGE
    axes.plot(sizes, values, "o" if judged.order else "o:", color=colour)
    if judged.order and judged.extrapolated is not None:
        curve = np.linspace(0, sizes[-3], 50)
        error = (values[-1] - judged.extrapolated) * (curve / sizes[-1]) ** judged.order
        axes.plot(curve, judged.extrapolated + error, "--", color=plots.GREY, zorder=1)
        axes.plot(0, judged.extrapolated, "D", color=plots.GREY)
        bar = (judged.index or 0) * abs(values[-1])
        axes.errorbar(sizes[-1], values[-1], bar, color=colour, capsize=4)
    plots.hide_round_off(axes)
    axes.set_xlim(-0.05, 1.05)
    axes.set_title(judged.verdict.partition(":")[0], color=colour, fontsize="medium")
    plots.finish(axes, "cell size / coarsest", f"{figure.name} ({figure.kind})")
