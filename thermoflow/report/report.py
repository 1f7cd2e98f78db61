"""report.html: one page, drawn from the files of a run folder, that needs no network."""

from collections.abc import Iterator

import numpy as np

from thermoflow.case.sections.shape import SHAPE
from thermoflow.readers.text import read_text
from thermoflow.report.figures import field_plots, plots
from thermoflow.report.figures.case_plots import case_plots
from thermoflow.report.figures.control_plots import control_figures
from thermoflow.report.figures.crowded_plots import series_figure, series_of_names
from thermoflow.report.figures.film import film
from thermoflow.report.figures.measurement_plots import measurement_figures
from thermoflow.report.figures.motion_plots import motion_figures
from thermoflow.report.figures.moved_slices import moved
from thermoflow.report.figures.profile_plots import profile_figures
from thermoflow.report.figures.shape_plots import shape_figures
from thermoflow.report.figures.uncertainty_plots import uncertainty_figures
from thermoflow.report.page import Image, rounded, write_page
from thermoflow.store import stored_shape
from thermoflow.store.folder import CASE_HEADER, RunFolder
from thermoflow.store.pictures import Pictures, read_pictures
from thermoflow.store.results import StoredResults
from thermoflow.store.summary import read_summary


def write_report(folder: RunFolder) -> None:
    summary = read_summary(folder)
    runs = moved(read_pictures(folder.pictures)) if folder.pictures.exists() else []
    with StoredResults.for_pictures(folder.results) as results:
        if shape := results.extras.get(stored_shape.ROLE):  # Its own figures show that control.
            results.controls.pop(SHAPE, None)
        images = _images(results, runs) | _case_images(folder, runs)
        if shape:
            images["shape"] = [Image.of(*captioned) for captioned in shape_figures(shape)]
        if entry := summary.get("uncertainty"):
            figures = uncertainty_figures(results, entry)
            images["uncertainty"] = [Image.of(*captioned) for captioned in figures]
    write_page(
        folder.report,
        "report.html",
        summary=summary,
        title=summary["title"] or folder.path.resolve().name,
        images=images,
        constants=_constants(results),
        case=read_text(folder.case).removeprefix(CASE_HEADER),
    )


def _images(results: StoredResults, runs: list[Pictures]) -> dict[str, list[Image]]:
    images: dict[str, list[Image]] = {"convergence": [], "quantities": []}
    if len(results.objective) > 1:
        caption = "The objective and the L2 norm of its gradient at each iteration."
        if len(results.solves) > 1:
            caption += " Each solve has its own curve."
        images["convergence"].append(Image.of(caption, plots.convergence(results)))
    if len(results.times) > 1:
        images["quantities"] += _quantity_images(results, runs)
    images["measurements"] = [
        Image.of(*captioned)
        for role, arrays in results.extras.items()
        if role.startswith("measurements.")
        for captioned in measurement_figures(role.removeprefix("measurements."), arrays)
    ]
    if motion := results.extras.get("motion"):  # Its figures show the control and the fields too.
        return images | {"motion": [Image.of(*captioned) for captioned in motion_figures(motion)]}
    moments = runs[0].times if runs and len(runs[0].slices[0].y) > 1 else None
    images["controls"] = [
        Image.of(f"The control {label}.", figure)
        for control in results.controls.values()
        for label, figure in control_figures(control, moments)
    ]
    images["fields"] = list(_field_images(runs, steady=len(results.times) == 1)) if runs else []
    return images


def _case_images(folder: RunFolder, runs: list[Pictures]) -> dict[str, list[Image]]:
    """Those that the case has asked for: its plots and its film."""
    images = []
    if runs and runs[-1].plots:
        caption = f"Dashed: {runs[0].label}." if len(runs) > 1 else ""
        images.append(Image.of(caption, case_plots(runs)))
    if folder.film.exists():
        (frames,) = moved(read_pictures(folder.film))
        images.append(Image.of_film("The run as a film.", film(frames)))
    return {"overview": images}


def _field_images(runs: list[Pictures], steady: bool) -> Iterator[Image]:
    planes = runs[0].slices
    if len(planes[0].y) == 1:
        yield from (Image.of(*captioned) for captioned in profile_figures(runs))
        return
    for name in planes[0].targets:
        caption = f"The field {name} at the end, against its target."
        yield Image.of(caption, field_plots.against_target(name, runs[-1]))
    if len(planes) > 1 and not any(
        (np.abs(v) > 0).any() for p in planes for v in p.fields.values()
    ):
        runs = runs[-1:]  # In 3D there are too many pictures to spend half on fluid at rest.
    for name in planes[0].fields:
        for index, plane in enumerate(planes):
            caption = "Speed" if name == "velocity" else f"The field {name}"
            if "velocity" in plane.fields:
                caption += " and streamlines"
            if plane.position is not None:
                caption += f" in the plane {'xyz'[plane.normal]} = {plane.position:.4g}"
            if field_plots.panel_shape(plane)[1] != 1:
                caption += ", not to scale"
            yield Image.of(f"{caption}.", field_plots.field(name, runs, steady, index))
    if runs[0].wall:
        caption = "The shear stress on the walls, from two opposite sides. Openings are grey."
        yield Image.of(caption, field_plots.wall_shear(runs, steady))
    if runs[0].wall and runs[0].wall.maps:
        caption = "The means of the shear on the walls, from the same two sides."
        yield Image.of(caption, field_plots.wall_maps(runs))


def _quantity_images(results: StoredResults, runs: list[Pictures]) -> Iterator[Image]:
    for name, other in results.compared.items():
        yield Image.of(f"{name} against {other}.", plots.comparison(results, name, other))
    shown = {*results.compared, *results.compared.values()}
    if groups := series_of_names([name for name in results.quantities if name not in shown]):
        yield Image.of("The numbered quantities over time.", series_figure(results, groups))
        shown.update(*groups)
    if names := [name for name in results.quantities if name not in shown]:
        figure = plots.quantities(results, names, runs[:-1], runs[-1].label if runs else "")
        yield Image.of("The quantities over time.", figure)


def _constants(results: StoredResults) -> dict[str, str]:
    return {
        name: ", ".join(map(rounded, control.values.ravel().tolist()))
        for name, control in results.controls.items()
        if control.points is None and control.times is None
    }
