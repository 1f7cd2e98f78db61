"""Periodic meshes from files: two flat sides that face each other along an axis are joined."""

from collections.abc import Collection, Sequence

import numpy as np

from thermoflow.case.sections.geometry import Mesh
from thermoflow.core.errors import CaseError
from thermoflow.geometry.arrays import Mask, MeshArrays, Points, describe, find_rows, point_tree
from thermoflow.geometry.importing.contents import some_of
from thermoflow.geometry.importing.halving import with_halved_edges

# As a share of the mesh's size: how far a vertex may lie from its side, or from its twin.
SLACK = 1e-6


def with_joined_sides(
    arrays: MeshArrays, periods: Sequence[Points], settings: Mesh, used: Collection[str]
) -> MeshArrays:
    """Join the axes in `mesh.periodic`, or without that key, those that the file calls periodic."""
    if "periodic" in settings.model_fields_set:
        axes = settings.periodic_axes
        for axis in axes:
            if axis >= arrays.points.shape[1]:
                raise CaseError("mesh.periodic: a 2D mesh has no z; remove it")
            if problem := _mismatch(arrays, axis):
                raise CaseError(f"mesh.periodic: {_sides(arrays, axis)} {problem}")
    else:
        axes = _declared_axes(arrays, periods, settings, used)
    if not axes:
        return arrays
    for axis in axes:
        _align(arrays, axis)
    # PETSc would put the middle of an edge that crosses a seam halfway across the mesh.
    while arrays.halvings:
        arrays = with_halved_edges(arrays)
    joined = np.any([side for axis in axes for side in _on_sides(arrays, axis)], axis=0)
    arrays.seams = [(axis, *_ends(arrays, axis)) for axis in axes]
    arrays.facets, arrays.owners = arrays.facets[~joined], arrays.owners[~joined]
    rest = {name: mask[~joined] for name, mask in arrays.boundaries.items()}
    arrays.boundaries = {name: mask for name, mask in rest.items() if mask.any()}
    return arrays


def _declared_axes(
    arrays: MeshArrays, periods: Sequence[Points], settings: Mesh, used: Collection[str]
) -> list[int]:
    """The file's periodic axes that the case leaves free to be joined. Each gets a note."""
    units = np.eye(arrays.points.shape[1])
    matches = [np.abs(np.abs(period) - units).max(axis=1) < 100 * SLACK for period in periods]
    if not all(match.any() for match in matches):
        arrays.notes.append(
            "the file has periodic sides that stay apart, as only flat sides that face each other "
            "across the whole mesh along x, y or z can be joined; set mesh.periodic to choose"
        )
    axes = []
    for axis in sorted({int(match.argmax()) for match in matches if match.any()}):
        seam = np.any(_on_sides(arrays, axis), axis=0)
        named = [n for n, mask in arrays.boundaries.items() if n in used and (mask & seam).any()]
        obstacle = _mismatch(arrays, axis)
        if named:
            obstacle = f"are in use as {some_of(named)}; set mesh.periodic to choose"
        elif settings.layers or settings.displacement or (settings.axisymmetric and axis == 1):
            obstacle = "cannot be joined with layers, a displacement, or along a radius"
        if obstacle:
            arrays.notes.append(
                f"{_sides(arrays, axis)} are periodic in the file but stay apart, "
                f"as they {obstacle}"
            )
        else:
            axes.append(axis)
    if axes:
        letters = ", ".join(f'"{"xyz"[axis]}"' for axis in axes)
        arrays.notes.append(
            f"the file is periodic, so {' and '.join(_sides(arrays, axis) for axis in axes)} are "
            f"joined; set mesh.periodic = [{letters}] to confirm that, or [] to keep them apart"
        )
    return axes


def _ends(arrays: MeshArrays, axis: int) -> tuple[float, float]:
    return float(arrays.points[:, axis].min()), float(arrays.points[:, axis].max())


def _sides(arrays: MeshArrays, axis: int) -> str:
    lower, upper = _ends(arrays, axis)
    return f"the sides at {'xyz'[axis]} = {lower:.4g} and {upper:.4g}"


def _at_ends(arrays: MeshArrays, axis: int) -> list[Mask]:
    """The vertices at the lower end of an axis, and those at the upper."""
    ends, along = _ends(arrays, axis), arrays.points[:, axis]
    return [np.abs(along - end) <= SLACK * (ends[1] - ends[0]) for end in ends]


def _on_sides(arrays: MeshArrays, axis: int) -> list[Mask]:
    return [np.asarray(end[arrays.facets].all(axis=1)) for end in _at_ends(arrays, axis)]


def _twins(arrays: MeshArrays, axis: int) -> tuple[np.ndarray, np.ndarray, Points]:
    """The vertices at the upper end, the nearest of the lower end to each, and how far that is."""
    lower, upper = map(np.flatnonzero, _at_ends(arrays, axis))
    across = np.delete(arrays.points, axis, axis=1)
    gaps, nearest = point_tree(across[lower]).query(across[upper])
    return upper, lower[nearest], gaps


def _mismatch(arrays: MeshArrays, axis: int) -> str | None:
    """Why the sides along an axis cannot be joined, if they cannot."""
    below, above = (arrays.facets[side] for side in _on_sides(arrays, axis))
    if not len(below) or not len(above):
        return "are not flat; cut the mesh with two planes"
    upper, twins, gaps = _twins(arrays, axis)
    images = np.sort(twins[np.searchsorted(upper, above)], axis=1)
    lonely = (gaps > SLACK * arrays.extent)[np.searchsorted(upper, above)].any(axis=1)
    lonely |= find_rows(images, below) < 0
    if lonely.any() or len(below) != len(above):
        where = describe(arrays.points[above[lonely.argmax()]])
        place = f" near {where}" if lonely.any() else ""
        return f"have different facets{place}; mesh them alike, as Gmsh's Periodic does"
    lower_end, upper_end = _ends(arrays, axis)
    longest = np.ptp(arrays.points[arrays.cells, axis], axis=1).max()
    if longest > (0.5 - SLACK) * (upper_end - lower_end):
        return "have a cell between them that reaches halfway; use at least three cells across"
    return None


def _align(arrays: MeshArrays, axis: int) -> None:
    """Remove the round-off by which twins differ, and by which they miss their ends."""
    upper, twins, gaps = _twins(arrays, axis)
    close, ends = gaps <= SLACK * arrays.extent, _ends(arrays, axis)
    at_ends = _at_ends(arrays, axis)
    arrays.points[upper[close]] = arrays.points[twins[close]]
    for vertices, end in zip(at_ends, ends, strict=True):
        arrays.points[vertices, axis] = end
