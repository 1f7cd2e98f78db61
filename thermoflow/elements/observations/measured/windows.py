"""The windows and voxels over which values are averaged, and quadrature rules for them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thermoflow.case.sections.measurements import MeasurementSettings
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.readers.measurements.values import MeasuredValues

POINTS_A_CELL = 1.5
MOST_POINTS = 4096
# The fewest points along each edge of a window that the boundary cuts, by its number of edges.
CUT_POINTS = {1: 64, 2: 32, 3: 10}


class WindowRule(NamedTuple):
    """Points as offsets from a window's centre, and their weights, which sum to 1."""

    offsets: Array
    weights: Array


class Weighting(NamedTuple):
    """A weight as a function of the distance from a window's centre, which is measured in edges."""

    weight: Callable[[Array], Array]
    reach: float
    fewest_points: int


WEIGHTINGS = {
    "box": Weighting(np.ones_like, 0.5, 3),
    "gaussian": Weighting(lambda distance: 0.5 ** (2 * distance) ** 2, 1.5, 9),
    "sinc": Weighting(np.sinc, 2.0, 10),
}


def window_edges(
    table: MeasurementSettings, data: MeasuredValues, dimension: int, key: str
) -> Array:
    """The edges of a window as rows, in the axes of a mesh. A point has none."""
    axes = _file_axes(table, data)
    if table.window == "grid":
        if data.spacing is None:
            raise CaseError(f"{key}.window: the positions form no grid; give the window's edges")
        edges = data.spacing.copy()
    elif table.window is None:
        edges = np.zeros((3, 3)) if data.window is None else data.window.copy()
    elif len(table.window) == 1:
        edges = axes * table.window[0] * _spanned(data)[:, None]
    else:
        edges = axes * np.pad(table.window, (0, 3 - len(table.window)))[:, None]
    if table.thickness:
        if dimension < 3 or (spanned := _spanned(data)).sum() != 2:
            cure = "it is for a plane of values in a 3D mesh; give `window` instead"
            raise CaseError(f"{key}.thickness: {cure}")
        edges[~spanned] = table.thickness * axes[~spanned]
    edges = edges[:, :dimension]
    lengths = np.linalg.norm(edges, axis=1)
    return edges[lengths > 1e-9 * lengths.max()]


def window_rules(edges: Array, weighting: str, cell_size: float) -> tuple[WindowRule, WindowRule]:
    """A rule for windows inside the mesh, and a finer one for those that its boundary cuts.

    The first has Gauss points, and the window's corners with no weight, which tell if it is cut.
    """
    profile = WEIGHTINGS[weighting]
    most = round(MOST_POINTS ** (1 / max(2, len(edges))))
    cells = 2 * profile.reach * np.linalg.norm(edges, axis=1) / cell_size
    counts = np.ceil(POINTS_A_CELL * cells - 1e-6).clip(profile.fewest_points, most).astype(int)
    gauss = _product(edges, profile, [np.polynomial.legendre.leggauss(count) for count in counts])
    if not len(edges):
        return gauss, gauss
    corners = _product(edges, WEIGHTINGS["box"], [(np.array([-1.0, 1.0]), np.ones(2))] * len(edges))
    offsets = np.vstack([gauss.offsets, 2 * profile.reach * corners.offsets])
    weights = np.append(gauss.weights, 0 * corners.weights)
    counts = (2 * counts).clip(CUT_POINTS[len(edges)], most)
    midpoints = [((2 * np.arange(count) + 1) / count - 1, np.ones(count)) for count in counts]
    return WindowRule(offsets, weights), _product(edges, profile, midpoints)


def _product(edges: Array, profile: Weighting, rules: list[tuple[Array, Array]]) -> WindowRule:
    """From a rule on [-1, 1] for each edge."""
    offsets, weights = np.zeros((1, edges.shape[1])), np.ones(1)
    for edge, (places, shares) in zip(edges, rules, strict=True):
        distances = profile.reach * places
        offsets = (offsets[:, None] + distances[:, None] * edge).reshape(-1, len(edge))
        weights = np.outer(weights, shares * profile.weight(distances)).ravel()
    return WindowRule(offsets, weights / weights.sum())


def _spanned(data: MeasuredValues) -> np.ndarray:
    """Along which of the file's axes the positions spread."""
    if data.spacing is not None:
        return np.asarray(data.spacing.any(axis=1))
    return np.arange(3) < data.dimension


def _file_axes(table: MeasurementSettings, data: MeasuredValues) -> Array:
    """The directions of the file's three axes in the case, as rows."""
    axes = np.zeros((3, 3))
    for row, given in zip(axes, table.axes or (), strict=False):
        row[: len(given)] = given
    if data.spacing is not None and data.spacing.any(axis=1).sum() >= 2:
        axes = data.spacing.copy()
    elif not table.axes:
        return np.eye(3)
    for missing in np.flatnonzero(~axes.any(axis=1)):
        axes[missing] = np.cross(axes[missing - 2], axes[missing - 1])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)
