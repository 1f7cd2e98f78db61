"""Pages that need no network, from the templates beside this file."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from thermoflow.report.figures.plots import share_power_of_ten
from thermoflow.report.units import NO_UNITS, Units
from thermoflow.store.folder import write_whole


@dataclass(frozen=True)
class Image:
    """A figure as text that a page can hold, with its caption."""

    caption: str
    encoded: str
    kind: str = "png"

    @classmethod
    def of(
        cls, caption: str, figure: Figure, units: Units = NO_UNITS, kind: str = "png"
    ) -> "Image":
        """The `kind` "webp" suits smooth colours, of which a PNG is several times as large."""
        units.add_to(figure)
        for axes in figure.axes:  # Labels such as 0.0025 would run into each other.
            labels = axes.xaxis.get_major_formatter()
            if isinstance(labels, ScalarFormatter) and axes.get_aspect() == "auto":
                labels.set_powerlimits((-2, 6))
            elif axes.name != "3d":
                share_power_of_ten(axes)
        buffer = io.BytesIO()
        options: dict[str, Any] = {"metadata": {"Software": None}}
        if kind == "webp":
            options = {"pil_kwargs": {"quality": 90, "method": 2}}
        figure.savefig(buffer, format=kind, dpi=130, bbox_inches="tight", **options)
        return cls(caption, base64.b64encode(buffer.getvalue()).decode(), kind)


def write_page(path: Path, template: str, **entries: Any) -> None:
    loader = jinja2.PackageLoader(__package__)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["figure"] = rounded
    page = environment.get_template(template).render(**entries)
    write_whole(path, page)


def rounded(value: Any, digits: int = 6) -> str:
    if value is None:
        return "none"
    return f"{value:,}" if isinstance(value, int) else f"{value + 0.0:.{digits}g}"
