"""What results.nc holds of a shape: the free walls at the start and at the end, facet by facet."""

from dataclasses import dataclass

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.store.extra_array import ExtraArray

ROLE = "shape"
START, END = "shape_start", "shape_end"
# In 2D, the other boundaries at those times.
OTHERS = {START: "shape_start_others", END: "shape_end_others"}
REMESHES = "shape_remeshes"
_MEANINGS = {
    START: "the free walls at the start",
    END: "the free walls at the end",
    OTHERS[START]: "the other boundaries at the start",
    OTHERS[END]: "the other boundaries at the end",
}
_SENSITIVITY = "derivative of the objective by the outward displacement of a unit area"


@dataclass(frozen=True)
class StoredWall:
    """Edges in 2D or triangles in 3D. It may be one rank's stretch of them."""

    corners: Array
    """Over (facet, corner, axis), in the order that makes their normals point out of the domain."""
    sensitivity: Array | None = None
    """Over (facet, corner). It is NaN at a corner that cannot move."""

    def arrays(self, name: str) -> dict[str, ExtraArray]:
        dimensions, meaning = (f"{name}_facet", "shape_wall_corner", "shape_axis"), _MEANINGS[name]
        found = {name: ExtraArray(self.corners, dimensions, f"corners of {meaning}", shared=True)}
        if self.sensitivity is not None:
            found[f"{name}_sensitivity"] = ExtraArray(
                self.sensitivity, dimensions[:2], f"{_SENSITIVITY} of {meaning}", shared=True
            )
        return found

    @classmethod
    def read(cls, arrays: dict[str, ExtraArray], name: str, most: int) -> "StoredWall":
        """With only every so many of its facets, if it has more than the `most`."""
        rows = slice(None, None, 1 + len(arrays[name].values) // (most + 1))
        corners, slopes = np.asarray(arrays[name].values[rows]), arrays.get(f"{name}_sensitivity")
        return cls(corners, np.asarray(slopes.values[rows]) if slopes else None)


def remesh_count(count: int) -> dict[str, ExtraArray]:
    meaning = "how often the mesh was made anew; the control shape displaces the last one"
    return {REMESHES: ExtraArray(np.array(count), (), meaning)}
