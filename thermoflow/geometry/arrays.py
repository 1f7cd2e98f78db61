"""A simplex mesh as plain arrays, and the naming of its boundary."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from thermoflow.case import numeric
from thermoflow.case.expression import Expression, ExpressionError
from thermoflow.errors import CaseError

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
UNNAMED = "unnamed"


@dataclass
class MeshArrays:
    """`facets` are the exterior ones. Each boundary is a mask of them, each region one of cells."""

    points: NDArray[np.float64]
    cells: Indices
    facets: Indices = field(init=False)
    owners: Indices = field(init=False)
    boundaries: dict[str, Mask] = field(default_factory=dict)
    regions: dict[str, Mask] = field(default_factory=dict)

    def __post_init__(self) -> None:
        corners = self.cells.shape[1]
        sides = np.sort(self.cells[:, list(combinations(range(corners), corners - 1))], axis=2)
        sides = sides.reshape(-1, corners - 1)
        _, first, counts = np.unique(as_keys(sides), return_index=True, return_counts=True)
        if counts.max() > 2:
            centre = self.points[sides[first[counts.argmax()]]].mean(axis=0).round(6).tolist()
            raise CaseError(f"mesh: cells overlap near {centre}; mesh each part once")
        self.facets, self.owners = sides[first[counts == 1]], first[counts == 1] // corners

    def name_by_position(
        self, tests: Mapping[str, Expression], parameters: Mapping[str, Expression]
    ) -> None:
        """Move facets whose centres pass a test to its name. The first test passed wins."""
        centres = dict(zip("xyz", self.points[self.facets].mean(axis=1).T, strict=False))
        tolerance = 1e-9 * float(np.ptp(self.points, axis=0).max())
        taken = np.zeros(len(self.facets), dtype=bool)
        named, problems = {}, []
        for name, test in tests.items():
            try:
                passed = np.asarray(numeric.evaluate(test, parameters, centres, tolerance))
                if passed.dtype != bool or passed.shape not in ((), taken.shape):
                    raise ExpressionError('expected a condition, such as "x == 0 and y < 0.5"')
                if not (passed & ~taken).any():
                    raise ExpressionError("no boundary facet left has its centre there; widen it")
                named[name] = passed & ~taken
                taken |= passed
            except ValueError as error:
                problems.append(f"mesh.boundaries.{name}: {error}")
        if problems:
            raise CaseError(*problems)
        self.boundaries = {name: mask & ~taken for name, mask in self.boundaries.items()}
        for name, mask in named.items():
            self.boundaries[name] = mask | self.boundaries.get(name, False)
        bare = ~np.any([taken, *self.boundaries.values()], axis=0)
        self.boundaries[UNNAMED] = bare | self.boundaries.get(UNNAMED, False)
        self.boundaries = {name: mask for name, mask in self.boundaries.items() if mask.any()}


def as_keys(rows: Indices) -> NDArray[np.void]:
    """Each row as one comparable item."""
    rows = np.ascontiguousarray(rows, dtype=np.int64)
    return rows.view(f"V{8 * rows.shape[1]}").ravel()


def number_patches(
    masks: Mapping[str, Mask], first: int
) -> tuple[Indices, dict[str, frozenset[int]]]:
    """A number for each item, shared by items with the same names, and each name's numbers."""
    _, numbers = np.unique(as_keys(np.column_stack(list(masks.values()))), return_inverse=True)
    numbers += first
    return numbers, {name: frozenset(numbers[mask].tolist()) for name, mask in masks.items()}
