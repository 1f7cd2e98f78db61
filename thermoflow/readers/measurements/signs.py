"""Doubts about the signs and the order of a velocity's components, from its divergence.

A flow without divergence has du/dx = -dv/dy in a plane. With one sign wrong, the two are equal.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.placing import component_directions, oriented
from thermoflow.readers.measurements.values import Numbering

_NEIGHBOURS = {2: 13, 3: 19}  # For each fit of a gradient, by the dimension of the sites.
_MOST_FITS = 4000
_SIGNIFICANCE = 4.0  # In standard errors.
_LEAST_CORRELATION = 0.1
_CLEAR_GAIN = 0.9  # The most that a better choice may leave of the divergence.


def sign_notes(unoriented: FileValues, options: ReadOptions) -> list[str]:
    """They concern the values as the keys `flip` and `components` leave them."""
    found = oriented(unoriented, options)
    if found.directions is None or len(found.directions) < 2 or found.sites.shape[1] < 2:
        return []
    rows = _fastest_frame(found)
    sites = np.pad(found.sites[found.site_numbers[rows]], ((0, 0), (0, 3 - found.sites.shape[1])))
    span = _spanned_axes(sites)
    if len(span) < 2 or len(sites) < 2 * _NEIGHBOURS[len(span)]:
        return []
    gradients = _gradients(sites, found.values[rows], span, found)
    # Neighbouring fits share their values, so fewer of them are independent.
    independent = min(len(gradients), 3 * len(sites) / _NEIGHBOURS[len(span)])
    if len(span) == 2:
        return _plane_notes(gradients, independent, found, span)
    if len(found.directions) == 3:
        return _volume_notes(gradients, independent, unoriented, found.directions, options)
    return []


def _fastest_frame(found: FileValues) -> Numbering:
    """Its rows that are valid."""
    squares = (found.values**2).sum(axis=1)
    energies = np.bincount(found.frame_numbers, np.nan_to_num(squares))
    return np.flatnonzero((found.frame_numbers == energies.argmax()) & ~np.isnan(squares))


def _spanned_axes(sites: Array) -> Array:
    """Unit vectors along the line, the plane or the space that the sites fill."""
    if len(sites) < 2:
        return np.zeros((0, 3))
    variances, axes = np.linalg.eigh(np.cov(sites.T))
    span = axes.T[variances > 1e-7 * variances.max()]
    if len(span) != 2:
        return span
    # In a plane, the first is the file's own axis that lies most nearly in it.
    normal = np.cross(*span)
    first = np.eye(3)[np.abs(normal).round(3).argmin()]
    first = first - (first @ normal) * normal
    return np.array([first, np.cross(normal, first)]) / np.linalg.norm(first)


def _gradients(sites: Array, values: Array, span: Array, found: FileValues) -> Array:
    """(P, C, 3): each component's gradient near some of the sites, by least squares.

    Each is scaled down where its fit is poor, as it is in noise and beside an outlier.
    """
    from scipy.spatial import KDTree  # It is slow to load.

    even = sites if found.spacing is None else sites @ np.linalg.pinv(found.spacing)
    centres = np.random.default_rng(0).permutation(len(sites))[:_MOST_FITS]
    near = KDTree(even, balanced_tree=False).query(even[centres], _NEIGHBOURS[len(span)])[1]
    changes = values[near] - values[centres, None]
    if found.venc is not None:
        changes -= 2 * found.venc * np.rint(changes / (2 * found.venc))
    changes -= changes.mean(axis=1, keepdims=True)
    offsets = (sites[near] - sites[near].mean(axis=1, keepdims=True)) @ span.T
    slopes = np.linalg.pinv(offsets, rcond=1e-3) @ changes
    misfits = ((changes - offsets @ slopes) ** 2).mean(axis=(1, 2))
    floor = np.median(misfits) + 1e-3 * np.mean(changes**2)
    weights = np.sqrt(floor / (misfits + floor)) if floor else np.ones(len(misfits))
    return slopes.swapaxes(1, 2) @ span * weights[:, None, None]


def _is_positive(samples: Array, independent: float, gradients: Array) -> bool:
    """Whether the mean of some products of gradients is above zero, beyond chance and rounding."""
    chance = _SIGNIFICANCE * samples.std() / np.sqrt(independent)
    return bool(samples.mean() > chance + 1e-6 * np.mean(gradients**2))


def _plane_notes(gradients: Array, independent: float, found: FileValues, span: Array) -> list[str]:
    assert found.directions is not None
    along = found.directions @ span.T
    if np.linalg.matrix_rank(along, tol=0.5) < 2:
        return []
    first, second = np.einsum("ca,pcd,ad->ap", along, gradients, span)
    if not _is_positive(first * second, independent, gradients):
        return []
    correlation = np.mean(first * second) / np.sqrt(np.mean(first**2) * np.mean(second**2))
    if correlation < _LEAST_CORRELATION:
        return []
    (u, x), (v, y) = (("uvw"[axis], "xyz"[axis]) for axis in np.abs(span).argmax(axis=1))
    return [
        f"{found.path}: d{u}/d{x} and d{v}/d{y} correlate by {correlation:+.2f}, but are opposite "
        f'in a plane flow, so an axis may be flipped; add "{y}" or "{v}" to `flip`, or take it out'
    ]


def _volume_notes(
    gradients: Array, independent: float, found: FileValues, current: Array, options: ReadOptions
) -> list[str]:
    def directions(names: Sequence[str]) -> Array:
        named = component_directions(found, names, options.flip)
        assert named is not None
        return named

    def squares(vectors: Array) -> Array:
        return np.einsum("cd,pcd->p", vectors, gradients) ** 2

    edges = found.spacing if found.window is None else found.window
    is_tilted = (
        edges is not None and edges.any(axis=1).all() and np.count_nonzero(edges.round(9)) > 3
    )
    choices = [
        [sign + letter for sign, letter in zip(signs, letters, strict=True)]
        for axes in (("xyz", "ijk") if is_tilted else ("xyz",))
        for letters in itertools.permutations(axes)
        for signs in itertools.product(("", "-"), repeat=3)
    ]
    # A choice and its reverse are equally good. The one that changes less comes first.
    choices.sort(key=lambda names: -np.sum(directions(names) * current))
    best = min(choices, key=lambda names: squares(directions(names)).mean())
    before, after = squares(current), squares(directions(best))
    if not _is_positive(before - after, independent, gradients):
        return []
    if (share := np.sqrt(after.mean() / before.mean())) > _CLEAR_GAIN:
        return []
    listed = ", ".join(f'"{name}"' for name in best)
    return [
        f"{found.path}: with `components = [{listed}]` the divergence would be {share:.0%} of what "
        "it is now; set that, and reverse all three if the flow then runs the wrong way"
    ]
