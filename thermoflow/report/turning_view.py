"""What the report's view of a 3D run holds: the walls and the slices, as triangles for plotly."""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import PowerNorm, to_hex
from numpy.typing import NDArray
from scipy.spatial import KDTree

from thermoflow.core.arrays import Array
from thermoflow.report.figures.slice_panels import field_label, field_scale
from thermoflow.report.figures.slice_values import extended, largest, magnitude
from thermoflow.report.units import Units
from thermoflow.store.pictures import Pictures, Slice
from thermoflow.store.wall_views import EYES

# A slice keeps every second point each way, which leaves about 10,000 triangles.
STRIDE = 2
MOST_FIELDS = 8
_Entry = dict[str, Any]


@dataclass(frozen=True)
class TurningView:
    """The time as text, plotly's script, and the `scene` from which the page makes its traces."""

    moment: str
    library: str
    scene: _Entry


def turning_view(run: Pictures, units: Units) -> TurningView | None:
    """That of the last frame, unless the run is not 3D or has nothing to show."""
    if run.slices[0].position is None:
        return None
    surface = run.wall.surface if run.wall else None
    choices = []
    for name, values in surface.fields.items() if surface else ():
        if top := np.percentile(np.nan_to_num(values), 99):
            label = units.label("wall shear stress" if name == "wall_shear" else name)
            scale = ScalarMappable(PowerNorm(0.5, 0, top), "plasma")  # Low shear matters too.
            choices.append(_choice(f"{label} on the walls", "walls", values, scale))
    points, triangles, fields = _joined(run.slices)
    for name, values in list(fields.items())[:MOST_FIELDS]:
        if largest(values) > 0:
            known = np.concatenate([magnitude(own.fields[name][-1]).ravel() for own in run.slices])
            label = f"{units.label(field_label(name))} in the slices"
            choices.append(_choice(label, "slices", values, field_scale(name, known)))
    if not choices:
        return None
    from plotly.offline import get_plotlyjs  # Only a 3D run needs it.

    extent = np.ptp(np.concatenate([points, surface.points] if surface else [points]), axis=0)
    scene = {
        "shape": dict(zip("xyz", (extent / np.linalg.norm(extent)).tolist(), strict=True)),
        "choices": choices,
        "slices": _mesh(points, triangles),
        "walls": _mesh(surface.points, surface.triangles) if surface else None,
        # plotly reads tags in these titles, and knows no way to escape them.
        "axes": [units.label(axis).replace("<", "\N{FULLWIDTH LESS-THAN SIGN}") for axis in "xyz"],
        "eye": dict(zip("xyz", EYES[0].tolist(), strict=True)),
    }
    return TurningView(units.equation("t", run.times[-1]), get_plotlyjs(), scene)


def _choice(label: str, on: str, values: Array, scale: ScalarMappable) -> _Entry:
    low, high = map(float, scale.get_clim())
    shares = np.linspace(0, 1, 17) ** (1 / getattr(scale.norm, "gamma", 1))
    tints = map(to_hex, scale.to_rgba(low + shares * (high - low)))
    steps = list(zip(shares.tolist(), tints, strict=True))
    colours: _Entry = {"cmin": low, "cmax": high, "colorscale": steps}
    intensity = _packed(np.nan_to_num(values), "f4")
    is_cut_off = max(low - np.nanmin(values), np.nanmax(values) - high) > 0.01 * (high - low)
    note = "Some values lie beyond the ends of the colour bar."
    colours["intensity"] = intensity
    return {"label": label, "on": on, "colours": colours, "note": note if is_cut_off else ""}


def _mesh(points: Array, triangles: NDArray) -> _Entry:
    return {
        **{name: _packed(values, "f4") for name, values in zip("xyz", points.T, strict=True)},
        **{name: _packed(values, "u4") for name, values in zip("ijk", triangles.T, strict=True)},
    }


def _packed(values: NDArray, kind: str) -> dict[str, str]:
    return {"dtype": kind, "bdata": base64.b64encode(values.astype(f"<{kind}").tobytes()).decode()}


def _joined(planes: list[Slice]) -> tuple[Array, NDArray, dict[str, Array]]:
    """The points, triangles and fields of all slices as those of one surface."""
    points, triangles, fields = zip(*map(_triangulated, planes), strict=True)
    firsts = np.cumsum([0, *map(len, points)])
    return (
        np.concatenate(points),
        np.concatenate([own + first for own, first in zip(triangles, firsts, strict=False)]),
        {name: np.concatenate([own[name] for own in fields]) for name in fields[0]},
    )


def _triangulated(plane: Slice) -> tuple[Array, NDArray, dict[str, Array]]:
    """The triangles with a corner in the mesh. Their other corners are moved onto its outline."""
    rows, columns = (np.unique([*range(0, n, STRIDE), n - 1]) for n in map(len, (plane.y, plane.x)))
    last = {name: magnitude(values[-1]) for name, values in plane.fields.items()}
    inside = np.isfinite(next(iter(last.values())))[np.ix_(rows, columns)].ravel()
    points = np.stack(np.meshgrid(plane.x[columns], plane.y[rows]), axis=-1).reshape(-1, 2)
    width = len(columns)
    squares = np.arange(len(points)).reshape(-1, width)[:-1, :-1].reshape(-1, 1, 1)
    triangles = (squares + np.array([[0, 1, width + 1], [0, width + 1, width]])).reshape(-1, 3)
    if len(outline := plane.lines.at(-1).domain):
        triangles = triangles[inside[triangles].any(axis=1)]
        spacing = min(plane.x[1] - plane.x[0], plane.y[1] - plane.y[0])
        on_outline = _points_along(outline, spacing / 2)
        # A balanced tree never ends its splits at zero once kernels have switched subnormals off.
        tree = KDTree(on_outline, balanced_tree=False)
        points[~inside] = on_outline[tree.query(points[~inside])[1]]
    else:
        triangles = triangles[inside[triangles].all(axis=1)]
    used, corners = np.unique(triangles, return_inverse=True)
    fields = {
        name: extended(own)[np.ix_(rows, columns)].ravel()[used] for name, own in last.items()
    }
    assert plane.position is not None
    in_space = np.insert(points[used], plane.normal, plane.position, axis=1)
    return in_space, corners.reshape(-1, 3), fields


def _points_along(segments: Array, spacing: float) -> Array:
    counts = 1 + (np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1) // spacing).astype(int)
    shares = np.concatenate([np.arange(count) / count for count in counts])
    starts, ends = np.repeat(segments, counts, axis=0).swapaxes(0, 1)
    return starts + shares[:, None] * (ends - starts)
