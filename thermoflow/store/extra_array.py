"""An array that some kinds of case add to results.nc."""

from dataclasses import dataclass

from numpy.typing import NDArray


@dataclass(frozen=True)
class ExtraArray:
    """A variable of results.nc that describes itself, so that it is stored without being known."""

    values: NDArray
    dimensions: tuple[str, ...]
    meaning: str
    """Its `long_name`."""
    shared: bool = False
    """Whether `values` is only this rank's stretch along the first axis."""
