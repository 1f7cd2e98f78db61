"""The report's film: each field in each plane, frame by frame."""

import base64
import io
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from thermoflow.core.arrays import Array
from thermoflow.report.figures.plots import WIDTH, colour_bar, share_power_of_ten
from thermoflow.report.figures.slice_panels import (
    field_label,
    field_scale,
    paint_field,
    panel_shape,
    plane_equation,
    set_plane,
)
from thermoflow.report.figures.slice_values import largest, magnitude
from thermoflow.report.units import Units
from thermoflow.store.pictures import Pictures, Slice

MOST_BYTES = 6_000_000
# A panel that is lower than this share of its width gets a row of the page to itself.
WIDE = 0.4
# A frame has faded if its field is below this share of that in the liveliest one.
FADED = 0.3


@dataclass(frozen=True)
class FilmPanel:
    """One field in one plane. Its `frames` are the addresses of images, which hold them too."""

    label: str
    wide: bool
    frames: list[str]


@dataclass(frozen=True)
class ReportFilm:
    """Panels that a slider moves through together, and the time of each frame as text."""

    times: list[str]
    panels: list[FilmPanel]
    opening: int
    """The frame that the page shows at first."""


def film(run: Pictures, units: Units) -> ReportFilm | None:
    """If it would take more than `MOST_BYTES` of the page, frames are left out evenly."""
    names = list(run.slices[0].fields)
    shown = [
        (name, plane) for name in names for plane in run.slices if largest(plane.fields[name]) > 0
    ]
    if not shown:
        return None
    frames = [list(_frames(run, name, plane, units)) for name, plane in shown]
    sizes = np.sum([[len(frame) for frame in own] for own in frames], axis=0)
    kept = np.arange(len(sizes))
    while len(kept) > 1 and sizes[kept].sum() > MOST_BYTES:
        kept = np.linspace(len(sizes) - 1, 0, len(kept) - 1).round().astype(int)[::-1]
    panels = [
        FilmPanel(field_label(name), panel_shape(plane)[0] < WIDE, [own[k] for k in kept])
        for (name, plane), own in zip(shown, frames, strict=True)
    ]
    name, plane = shown[0]
    opening = _opening(magnitude(plane.fields[name])[kept])
    return ReportFilm([units.equation("t", time) for time in run.times[kept]], panels, opening)


def _opening(values: Array) -> int:
    """The last frame; or the liveliest, if little is left by then, as at the end of a pulse."""
    sizes = np.nansum(np.abs(values), axis=(1, 2))
    return len(sizes) - 1 if sizes[-1] >= FADED * sizes.max() else int(sizes.argmax())


def _frames(run: Pictures, name: str, plane: Slice, units: Units) -> Iterator[str]:
    everywhere = np.concatenate([magnitude(own.fields[name]).ravel() for own in run.slices])
    scale, aspect = field_scale(name, everywhere), panel_shape(plane)[0]
    width = WIDTH if aspect < WIDE else WIDTH / 2
    height = min(aspect * (width - 1.7), 3.8) + 0.9
    figure = Figure(figsize=(width, height), dpi=110, layout="compressed")
    axes = figure.subplots()
    set_plane(axes, plane)
    share_power_of_ten(axes)
    if plane.position is not None:
        axes.set_title(plane_equation(plane, units), fontsize=10, parse_math=False)
    colour_bar(figure, np.array([axes]), scale, everywhere, field_label(name))
    canvas = FigureCanvasAgg(units.add_to(figure))
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for frame, values in enumerate(magnitude(plane.fields[name])):
        canvas.restore_region(background)
        for artist in paint_field(axes, plane, frame, name, values, scale):
            axes.draw_artist(artist)
            artist.remove()
        yield _address(np.asarray(canvas.buffer_rgba()))


def _address(pixels: Array) -> str:
    buffer = io.BytesIO()
    Image.fromarray(pixels).convert("RGB").save(buffer, "WEBP", quality=85, method=2)
    return f"data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}"
