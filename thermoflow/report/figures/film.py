"""The report's film: each field in each plane, frame by frame."""

import io
from collections.abc import Iterator

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from thermoflow.report.figures.field_plots import outline, panel_shape
from thermoflow.report.figures.plots import WIDTH, colours, panels
from thermoflow.store.pictures import Pictures

SECONDS = 4.0


def film(run: Pictures) -> bytes:
    """An animated WebP, which repeats."""
    first, *rest = _frames(run)
    buffer, duration = io.BytesIO(), round(1000 * SECONDS / len(run.times))
    first.save(buffer, "WEBP", save_all=True, append_images=rest, duration=duration, quality=85)
    return buffer.getvalue()


def _frames(run: Pictures) -> Iterator[Image.Image]:
    names = list(run.slices[0].fields)
    tallest = max(panel_shape(plane)[0] for plane in run.slices)
    row_height = min(tallest * (WIDTH - 2) / len(run.slices), 3.4) + 0.6
    figure, grid = panels(len(names), len(run.slices), len(names) * row_height + 0.4)
    shown = []
    for name, row in zip(names, grid, strict=True):
        everywhere = np.concatenate([plane.fields[name].ravel() for plane in run.slices])
        scale = colours(everywhere, "viridis" if name == "velocity" else "inferno")
        for plane, axes in zip(run.slices, row, strict=True):
            values, extent = plane.fields[name][..., 0], (*plane.x[[0, -1]], *plane.y[[0, -1]])
            style = {"norm": scale.norm, "cmap": scale.cmap, "interpolation": "bilinear"}
            shown.append((axes.imshow(values[0], extent=extent, origin="lower", **style), values))
            across, upward = ("xyz"[axis] for axis in plane.axes)
            axes.set(aspect=panel_shape(plane)[1], xlabel=across, ylabel=upward)
            axes.locator_params(nbins=4, steps=[1, 2, 5, 10])
            if plane.position is not None:
                axes.set_title(f"{'xyz'[plane.normal]} = {plane.position:.4g}", fontsize=10)
        figure.colorbar(scale, ax=row, label="speed" if name == "velocity" else name)
    canvas, clock = FigureCanvasAgg(figure), figure.suptitle("t")
    canvas.draw()
    figure.set_layout_engine("none")  # Or the panels would move with the width of the time.
    for frame, time in enumerate(run.times):
        for image, values in shown:
            image.set_data(values[frame])
        clock.set_text(f"t = {time:.3g}")
        lines = [
            line
            for row in grid
            for plane, axes in zip(run.slices, row, strict=True)
            for line in outline(axes, plane, frame)
        ]
        canvas.draw()
        for line in lines:
            line.remove()
        yield Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")
