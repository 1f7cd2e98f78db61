"""report.html: one page, drawn from the files of a run folder, that needs no network."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from thermoflow.case.sections.shape import SHAPE
from thermoflow.readers.text import read_text
from thermoflow.report.case_text import as_table
from thermoflow.report.field_images import field_images
from thermoflow.report.figures import plots
from thermoflow.report.figures.case_plots import case_plots
from thermoflow.report.figures.control_plots import control_figures
from thermoflow.report.figures.crowded_plots import series_figure, series_of_names
from thermoflow.report.figures.film import film
from thermoflow.report.figures.measurement_plots import measurement_figures
from thermoflow.report.figures.motion_plots import motion_figures
from thermoflow.report.figures.moved_slices import moved
from thermoflow.report.figures.shape_plots import shape_figures
from thermoflow.report.figures.slice_values import with_flow_fields
from thermoflow.report.figures.uncertainty_plots import uncertainty_figures
from thermoflow.report.page import Image, write_page
from thermoflow.report.result_tables import is_level, result_tables
from thermoflow.report.turning_view import turning_view
from thermoflow.report.units import Units
from thermoflow.store import stored_shape
from thermoflow.store.folder import CASE_HEADER, RunFolder
from thermoflow.store.pictures import Pictures, read_pictures
from thermoflow.store.results import StoredResults
from thermoflow.store.summary import own_objective, read_summary


def write_report(folder: RunFolder) -> None:
    summary = read_summary(folder)
    case = read_text(folder.case).removeprefix(CASE_HEADER)
    table = as_table(case)
    runs, films, units = _pictures(folder.pictures), _pictures(folder.film), Units.of_case(case)
    with StoredResults.for_pictures(folder.results) as results:
        if shape := results.extras.get(stored_shape.ROLE):  # Its own figures show that control.
            results.controls.pop(SHAPE, None)
        images = _images(results, runs, units) | _case_images(runs, units)
        images["measurements"] = list(_measurement_images(results, table, units))
        if shape:
            images["shape"] = [Image.of(*captioned, units) for captioned in shape_figures(shape)]
        if entry := summary.get("uncertainty"):
            figures = uncertainty_figures(results, entry)
            images["uncertainty"] = [Image.of(*captioned, units) for captioned in figures]
    write_page(
        folder.report,
        "report.html",
        summary=summary,
        title=summary["title"] or folder.path.resolve().name,
        images=images,
        objectives=own_objective(summary),
        tables=result_tables(summary, results, table, units),
        case=case,
        units=units,
        film=film(films[0], units) if films else None,
        view=turning_view(runs[-1], units) if runs else None,
    )


def _pictures(path: Path) -> list[Pictures]:
    return with_flow_fields(moved(read_pictures(path))) if path.exists() else []


def _images(results: StoredResults, runs: list[Pictures], units: Units) -> dict[str, list[Image]]:
    images: dict[str, list[Image]] = {"convergence": [], "quantities": []}
    if len(results.objective) > 1:
        caption = "The objective and the L2 norm of its gradient at each iteration."
        if len(results.solves) > 1:
            caption += " Each search has its own curve."
        images["convergence"].append(Image.of(caption, plots.convergence(results)))
    if len(results.times) > 1:
        images["quantities"] += _quantity_images(results, runs, units)
    if motion := results.extras.get("motion"):  # Its figures show the control and the fields too.
        return images | {"motion": [Image.of(*captioned) for captioned in motion_figures(motion)]}
    moments = runs[0].times if runs and len(runs[0].slices[0].y) > 1 else None
    images["controls"] = [
        Image.of(f"The control {label}.", figure, units)
        for control in results.controls.values()
        if not is_level(control)
        for label, figure in control_figures(control, moments)
    ]
    steady = len(results.times) == 1
    images["fields"] = list(field_images(runs, steady, units)) if runs else []
    return images


def _measurement_images(
    results: StoredResults, case: dict[str, Any], units: Units
) -> Iterator[Image]:
    for role, arrays in results.extras.items():
        group, _, name = role.partition(".")
        if group == "measurements":
            measured = case.get(group, {}).get(name, {}).get("field", name)
            for captioned in measurement_figures(name, arrays, measured):
                yield Image.of(*captioned, units.only("length", "time", measured))


def _case_images(runs: list[Pictures], units: Units) -> dict[str, list[Image]]:
    """The plots that the case has asked for. Their curves are in units of their own."""
    images = []
    if runs and runs[-1].plots:
        caption = f"Dashed: {runs[0].label}." if len(runs) > 1 else ""
        images.append(Image.of(caption, case_plots(runs), units.only("time")))
    return {"overview": images}


def _quantity_images(results: StoredResults, runs: list[Pictures], units: Units) -> Iterator[Image]:
    for name, other in results.compared.items():
        yield Image.of(f"{name} against {other}.", plots.comparison(results, name, other), units)
    shown = {*results.compared, *results.compared.values()}
    if groups := series_of_names([name for name in results.quantities if name not in shown]):
        yield Image.of("The numbered quantities over time.", series_figure(results, groups), units)
        shown.update(*groups)
    if names := [name for name in results.quantities if name not in shown]:
        figure = plots.quantities(results, names, runs[:-1], runs[-1].label if runs else "")
        yield Image.of("The quantities over time.", figure, units)
