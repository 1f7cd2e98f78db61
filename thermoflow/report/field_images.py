"""The report's section on the fields: which pictures it has, and their captions."""

from collections.abc import Iterator

from thermoflow.report.figures import field_plots
from thermoflow.report.figures.profile_plots import profile_figures
from thermoflow.report.figures.slice_panels import panel_shape, plane_equation
from thermoflow.report.figures.slice_values import OF_THE_FLUID, RELATIVE_PRESSURE, largest
from thermoflow.report.page import Image
from thermoflow.report.units import Units
from thermoflow.store.pictures import Pictures, Slice

_SUBJECTS = {
    "velocity": "Speed",
    "vorticity": "Vorticity",
    "pressure": "Pressure",
    RELATIVE_PRESSURE: "Pressure less each panel's median",
}


def field_images(runs: list[Pictures], steady: bool, units: Units) -> Iterator[Image]:
    planes = runs[-1].slices
    if len(planes[0].y) == 1:
        yield from (Image.of(*captioned, units) for captioned in profile_figures(runs))
        return
    for name in planes[0].targets:
        caption = f"The field {name} at the end, against its target{_where(planes[0], units)}."
        yield Image.of(caption, field_plots.against_target(name, runs[-1]), units, "webp")
    for name in planes[0].fields:
        for index, plane in enumerate(planes):
            if figure := field_plots.field(name, runs, steady, index, units):
                caption = _caption(name, plane, units) + _left_out(name, runs, index)
                yield Image.of(caption, figure, units, "webp")
    if runs[0].wall and (figure := field_plots.wall_shear(runs, steady, units)):
        caption = "The shear stress on the walls, from two opposite sides. Openings are grey."
        yield Image.of(caption, figure, units, "webp")
    if runs[0].wall and runs[0].wall.maps:
        caption = "The means of the shear on the walls, from the same two sides."
        yield Image.of(caption, field_plots.wall_maps(runs), units, "webp")
    if planes[0].lines.mesh.size:
        yield Image.of(_mesh_caption(runs[-1], units), field_plots.mesh(runs), units, "webp")


def _caption(name: str, plane: Slice, units: Units) -> str:
    has_flow = "velocity" in plane.fields
    caption = (_SUBJECTS if has_flow else {}).get(name, f"The field {name}")
    if has_flow and name not in OF_THE_FLUID:
        caption += " and streamlines"
    caption += f"{_where(plane, units)}."
    return f"{caption} Red turns anticlockwise." if has_flow and name == "vorticity" else caption


def _where(plane: Slice, units: Units) -> str:
    words = ""
    if plane.position is not None:
        words = f" in the plane {plane_equation(plane, units)}"
    return words if panel_shape(plane)[1] == 1 else f"{words}, not to scale"


def _left_out(name: str, runs: list[Pictures], plane: int) -> str:
    state = "the fluid is at rest" if name == "velocity" else "it is zero"
    labels = [run.label for run in runs if not largest(run.slices[plane].fields.get(name, 0))]
    return "".join(f" In the run “{label}”, {state}." for label in labels)


def _mesh_caption(run: Pictures, units: Units) -> str:
    plane = run.slices[0]
    caption = "The mesh" if field_plots.shows_whole_mesh(plane) else "A part of the mesh"
    if plane.lines.mesh.ndim == 4:
        caption += f" at {units.equation('t', run.times[-1])}"
    return f"{caption}{_where(plane, units)}."
