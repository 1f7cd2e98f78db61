"""Groups of facets inside a file's mesh, as names for the interfaces between its regions."""

from functools import cached_property

import numpy as np

from thermoflow.geometry.arrays import Indices, Mask, MeshArrays, find_rows, row_keys, sides_of
from thermoflow.language.names import DOMAIN


class InnerFacets:
    """The facets that two cells share."""

    def __init__(self, arrays: MeshArrays) -> None:
        self._arrays = arrays

    def sides_of_group(self, facets: Indices) -> list[str] | None:
        """The near and the far side of the interface that some inner facets make up, if any.

        That is all there is between two regions, taken in alphabetical order, or else the whole
        surface of one, seen from outside.
        """
        vertices, cells = self._shared
        chosen = np.zeros(len(cells), dtype=bool)
        chosen[find_rows(facets, vertices)] = True
        regions = sorted(self._arrays.regions.items())
        beside = {name: mask for name, mask in regions if _parts(mask[cells[chosen]]).all()}
        for near, first in beside.items():
            for far, second in beside.items():
                between = _parts(first[cells]) & _parts(second[cells])
                if not (first & second).any() and np.array_equal(between, chosen):
                    return [near, far]
        around = (name for name, mask in beside.items() if (_parts(mask[cells]) == chosen).all())
        return next(([DOMAIN, name] for name in around), None)

    @cached_property
    def _shared(self) -> tuple[Indices, Indices]:
        """The sorted vertices of each, and its two cells."""
        sides = sides_of(self._arrays.cells)
        keys = row_keys(sides)
        order = np.argsort(keys)
        twice = np.flatnonzero(np.diff(keys[order]) == 0)
        pairs = np.column_stack([order[twice], order[twice + 1]])
        return sides[pairs[:, 0]], pairs // self._arrays.cells.shape[1]


def inner_note(name: str) -> str:
    """What to tell of a group that is left out."""
    return f"the group '{name}' lies inside the mesh, so it is no boundary"


def _parts(inside: Mask) -> Mask:
    """Over (facet, cell): whether just one of each facet's two cells is inside."""
    return inside[:, 0] != inside[:, 1]
