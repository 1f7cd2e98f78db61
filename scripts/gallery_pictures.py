"""The gallery's picture of each bundled case, from the files of its run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from thermoflow.report.figures import plots, slice_panels
from thermoflow.report.figures.moved_slices import moved
from thermoflow.report.figures.slice_values import largest, magnitude, with_flow_fields
from thermoflow.store.pictures import Pictures, read_pictures

WIDTH, MOST_HEIGHT, DOTS = 3.2, 2.2, 125


@dataclass(frozen=True)
class View:
    """Which field is shown, at which of the report's times and in which of its slices."""

    field: str = "velocity"
    frame: int = -1
    plane: int = 0
    before: bool = False
    """Whether the run at the initial control is shown too, above or to the left."""
    x: tuple[float, float] | None = None
    y: tuple[float, float] | None = None


VIEWS = {
    "pinwheel": View("temperature", frame=2),
    "reactor": View(frame=2, before=True),
    "cube": View("temperature", frame=2, plane=1),
    "heated_cavity": View("temperature"),
    "conducting_wall": View("temperature"),
    "cooled_block": View("temperature", frame=1, before=True),
    "least_drag": View(before=True, x=(-3, 3), y=(0, 1.8)),
    "least_drag_plane": View(before=True, x=(-3, 3), y=(0, 1.8)),
    "pipe": View(before=True),
    "nozzle": View(x=(-0.07, 0.06)),
    "plane_flow": View(before=True),
    "crossing_bump": View("tracer", frame=2),
    "interpolation": View("brightness", frame=2),
    "slotted_disc": View("dye"),
    "pump_2d": View(frame=1),
    "pump_3d": View(frame=1),
    "assisted_circulation": View(frame=0),
    "pump_chamber_2d": View(before=True),
    "pump_chamber": View(before=True),
    "pipe_bend_topology": View(before=True),
    "rough_step": View(frame=1),
    "step_floor": View(frame=1),
    "windkessel_calibration": View(frame=1),
    "rough_channel": View("dye"),
    "rough_floor": View("dye"),
    "rough_floor_unsteady": View("dye", frame=2),
    "dust_channel": View("dust"),
    "dust": View("pollutant"),
    "crime": View("attractiveness"),
    "attraction_repulsion": View("cells"),
    "two_species": View("signal", frame=2),
    "tumour": View("cells"),
    "exact_optimum": View("u"),
}


def draw(folder: Path, picture: Path) -> None:
    runs = with_flow_fields(moved(read_pictures(folder / "pictures.nc")))
    if len(runs[0].slices[0].y) == 1:
        figure = _profiles(runs)
    else:
        figure = _fields(runs, VIEWS.get(folder.name, View()))
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=DOTS, pil_kwargs={"quality": 80})


def _fields(runs: list[Pictures], view: View) -> Figure:
    planes = [run.slices[view.plane] for run in (runs if view.before else runs[-1:])]
    x, y = view.x or planes[0].x[[0, -1]], view.y or planes[0].y[[0, -1]]
    aspect = np.ptp(y) / np.ptp(x) * slice_panels.panel_shape(planes[0])[1]
    rows, columns = (len(planes), 1) if aspect < 0.6 else (1, len(planes))
    height = min(WIDTH * aspect * rows / columns + 0.1 * rows, MOST_HEIGHT)
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    values = np.array([magnitude(plane.fields[view.field][view.frame]) for plane in planes])
    scale = slice_panels.field_scale(view.field, values)
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes, plane, own in zip(grid.flat, planes, values, strict=True):
        slice_panels.set_plane(axes, plane)
        slice_panels.paint_field(axes, plane, view.frame, view.field, own, scale)
        if "velocity" in plane.fields:
            velocity = plane.fields["velocity"][view.frame]
            slice_panels.draw_streamlines(axes, plane, velocity, largest(velocity), scale)
        axes.set(xlim=x, ylim=y)
        axes.set_axis_off()
    return figure


def _profiles(runs: list[Pictures]) -> Figure:
    """The density at the end: before in grey, after in blue, and its target dashed."""
    figure = Figure(figsize=(WIDTH, 1.7), layout="constrained")
    axes: Axes = figure.subplots()
    for run in runs:
        line, colour = run.slices[0], plots.BLUE if run is runs[-1] else plots.GREY
        axes.plot(line.x, line.fields["density"][-1].ravel(), color=colour)
    axes.plot(line.x, line.targets["density"].ravel(), "--", color=plots.ORANGE)
    axes.set(xticks=[], yticks=[])
    return figure
