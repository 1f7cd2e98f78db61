"""The variables of a netCDF file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import netCDF4
from numpy.typing import NDArray


@dataclass(frozen=True)
class StoredArray:
    """An array with its name, its dimensions and its attributes."""

    name: str
    dimensions: tuple[str, ...]
    values: NDArray
    attributes: Mapping[str, object] = field(default_factory=dict)
    shared_along: str | None = None
    """The dimension of which each rank holds a stretch, if several write it together."""

    def create(self, dataset: netCDF4.Dataset, shape: Sequence[int]) -> netCDF4.Variable:
        """Make room for it in a file."""
        for dimension, size in zip(self.dimensions, shape, strict=True):
            if dimension not in dataset.dimensions:
                dataset.createDimension(dimension, size)
        stored = dataset.createVariable(
            self.name, self.values.dtype, self.dimensions, fill_value=False
        )
        stored.setncatts(dict(self.attributes))
        return stored


def put(dataset: netCDF4.Dataset, name: str, dimensions: tuple[str, ...], values: NDArray) -> None:
    StoredArray(name, dimensions, values).create(dataset, values.shape)[...] = values
