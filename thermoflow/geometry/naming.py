"""Boundaries, regions and masks that a case gives as conditions on position."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.errors import CaseError
from thermoflow.language import numeric
from thermoflow.language.expression import Expression, ExpressionError

Points = NDArray[np.float64]
Mask = NDArray[np.bool_]
UNNAMED = "unnamed"


@dataclass(frozen=True)
class Naming:
    """`anywhere` tells whether a mask holds at all, which on a grid takes every rank to know."""

    parameters: Mapping[str, Expression]
    extent: float
    anywhere: Callable[[Mask], Any] = np.any

    def boundaries(
        self,
        tests: Mapping[str, Expression],
        existing: Mapping[str, Mask],
        centres: Points,
        normals: NDArray[np.floating],
    ) -> dict[str, Mask]:
        """Move facets whose centres pass a test to its name. The first test passed wins."""
        known = {name: mask for name, mask in existing.items() if name not in self.parameters}
        taken = np.zeros(len(centres), dtype=bool)
        named, problems = {}, []
        for name, test in tests.items():
            try:
                passed = self._passing(test, centres, {**known, "n": list(normals.T)})
                if not self.anywhere(passed & ~taken):
                    raise ExpressionError("no boundary facet is free and centred there; widen it")
                named[name] = passed & ~taken
                taken |= passed
            except ValueError as error:
                problems.append(f"mesh.boundaries.{name}: {error}")
        if problems:
            raise CaseError(*problems)
        found = {name: mask & ~taken for name, mask in existing.items()}
        for name, mask in named.items():
            found[name] = mask | found.get(name, False)
        found[UNNAMED] = ~np.any([taken, *found.values()], axis=0) | found.get(UNNAMED, False)
        return {name: mask for name, mask in found.items() if self.anywhere(mask)}

    def regions(self, tests: Mapping[str, Expression], centres: Points) -> dict[str, Mask]:
        found = {}
        for name, test in tests.items():
            try:
                found[name] = self._passing(test, centres, {})
                if not self.anywhere(found[name]):
                    raise ExpressionError("no cell has its centre there; widen it")
            except ValueError as error:
                raise CaseError(f"mesh.regions.{name}: {error}") from None
        return found

    def masked(self, test: Expression | None, centres: Points) -> Mask:
        return (
            self.holds("mesh.mask", test, centres) if test else np.zeros(centres.shape[:-1], bool)
        )

    def holds(self, key: str, test: Expression, points: Points) -> Mask:
        try:
            return self._passing(test, points, {})
        except ValueError as error:
            raise CaseError(f"{key}: {error}") from None

    def _passing(self, test: Expression, centres: Points, others: Mapping[str, Any]) -> Mask:
        known = {**others, **dict(zip("xyz", np.moveaxis(centres, -1, 0), strict=False))}
        passed = np.asarray(numeric.evaluate(test, self.parameters, known, 1e-9 * self.extent))
        if passed.dtype != bool or passed.shape not in ((), centres.shape[:-1]):
            raise ExpressionError('expected a condition, such as "x == 0 and y < 0.5"')
        return np.broadcast_to(passed, centres.shape[:-1])
