"""results.nc: the optimiser's history, the quantities and the controls."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import netCDF4
import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.store.extra_array import ExtraArray
from thermoflow.store.folder import replacing
from thermoflow.store.stored_control import StoredControl
from thermoflow.store.variables import StoredArray

if TYPE_CHECKING:
    from mpi4py import MPI

FORMAT_VERSION = 1
# Of a control that a report draws.
MOST_DRAWN_NODES, MOST_DRAWN_VALUES = 500_000, 10_000_000
DIGEST_VALUES = 2**20


@dataclass
class StoredResults:
    """The contents of results.nc."""

    objective: Array = field(default_factory=lambda: np.zeros(0))
    gradient_norm: Array = field(default_factory=lambda: np.zeros(0))
    times: Array = field(default_factory=lambda: np.zeros(0))
    quantities: dict[str, Array] = field(default_factory=dict)
    controls: dict[str, StoredControl] = field(default_factory=dict)
    compared: dict[str, str] = field(default_factory=dict)
    """Quantities that the report draws against another."""
    solves: list[int] = field(default_factory=list)
    """How many entries of the history each solve of a continuation has."""
    extras: dict[str, dict[str, ExtraArray]] = field(default_factory=dict)
    """Any further arrays, by their `role` and then by their name."""
    units: dict[str, str] = field(default_factory=dict)
    """Those of `output.units`, which are written as attributes."""

    def write(self, path: Path, comm: "MPI.Comm | None" = None) -> None:
        """With a `comm` it is collective, and each rank gives its share of the large arrays."""
        variables = [self._with_unit(variable) for variable in self._variables()]
        if comm:
            from thermoflow.store.streaming import write_together  # It loads MPI.

            write_together(comm, variables, lambda: writing(path))
            return
        with writing(path) as dataset:
            for variable in variables:
                variable.create(dataset, variable.values.shape)[...] = variable.values

    def _with_unit(self, variable: StoredArray) -> StoredArray:
        parts = {"time": "time", "x": "length", "y": "length", "z": "length"}
        keys = {f"{name}_{part}": key for name in self.controls for part, key in parts.items()}
        if unit := self.units.get(keys.get(variable.name, variable.name)):
            return replace(variable, attributes={**variable.attributes, "units": unit})
        return variable

    def _variables(self) -> Iterator[StoredArray]:
        if len(self.objective):
            solves = {"solves": self.solves} if self.solves else {}
            yield StoredArray("iteration", ("iteration",), np.arange(len(self.objective)), solves)
            yield StoredArray("objective", ("iteration",), self.objective)
            yield StoredArray("gradient_norm", ("iteration",), self.gradient_norm)
        for role, arrays in self.extras.items():
            for name, array in arrays.items():
                attributes = {"role": role, "long_name": array.meaning}
                along = array.dimensions[0] if array.shared else None
                yield StoredArray(name, array.dimensions, array.values, attributes, along)
        if len(self.times):
            yield StoredArray("time", ("time",), self.times)
        for name, series in self.quantities.items():
            compared = {"compare": self.compared[name]} if name in self.compared else {}
            yield StoredArray(name, ("time",), series, {"role": "quantity", **compared})
        for control in self.controls.values():
            yield from control.variables()

    @classmethod
    def read(cls, path: Path) -> "StoredResults":
        with reading(path) as dataset:
            results = cls._without_large_arrays(dataset)
            results.controls = {n: StoredControl.read(dataset, n) for n in control_names(dataset)}
            results.extras = _extras(dataset, lambda variable: variable[:])
            return results

    @classmethod
    @contextmanager
    def for_pictures(cls, path: Path) -> Iterator["StoredResults"]:
        """As much as a report can draw, in bounded memory; nothing if there is no such file.

        A large control comes with fewer levels, or not at all. Extras are read as they are indexed.
        """
        if not path.exists():
            yield cls()
            return
        with reading(path) as dataset:
            results = cls._without_large_arrays(dataset)
            for name in control_names(dataset):
                nodes = len(dataset.dimensions.get(f"{name}_node", ()))
                if nodes <= MOST_DRAWN_NODES:
                    stride = 1 + int(dataset[name].size) // MOST_DRAWN_VALUES
                    results.controls[name] = StoredControl.read(dataset, name, level_stride=stride)
            results.extras = _extras(dataset, lambda variable: variable)
            yield results

    @classmethod
    def _without_large_arrays(cls, dataset: netCDF4.Dataset) -> "StoredResults":
        variables = dataset.variables
        objective, gradient_norm, times = (
            variables[name][:] if name in variables else np.zeros(0)
            for name in ("objective", "gradient_norm", "time")
        )
        return cls(
            objective,
            gradient_norm,
            times,
            quantities={n: v[:] for n, v in variables.items() if _role(v) == "quantity"},
            compared={n: v.compare for n, v in variables.items() if "compare" in v.ncattrs()},
            solves=np.ravel(getattr(variables.get("iteration"), "solves", [])).tolist(),
        )


def control_names(dataset: netCDF4.Dataset) -> list[str]:
    return [name for name, variable in dataset.variables.items() if _role(variable) == "control"]


@contextmanager
def read_extras(path: Path, role: str) -> Iterator[dict[str, ExtraArray]]:
    """Those of one role, which are read as they are indexed."""
    with reading(path) as dataset:
        yield _extras(dataset, lambda variable: variable).get(role, {})


def controls_digest(path: Path) -> str:
    """A hash of the controls' values in a results file, if there is one. It is read in blocks."""
    digest = hashlib.sha256()
    if path.exists():
        with reading(path) as dataset:
            for variable in (dataset[name] for name in control_names(dataset)):
                rows = variable.shape[0] if variable.ndim else 1
                block = max(1, DIGEST_VALUES * rows // int(variable.size))
                for first in range(0, rows, block):
                    values = variable[first : first + block] if variable.ndim else variable[...]
                    digest.update(np.asarray(values).tobytes())
    return digest.hexdigest()


def read_if_written(path: Path) -> StoredResults:
    """A run's results, or empty ones: `verify` writes none, nor may a run that fails."""
    return StoredResults.read(path) if path.exists() else StoredResults()


@contextmanager
def writing(path: Path) -> Iterator[netCDF4.Dataset]:
    with replacing(path) as partial, netCDF4.Dataset(partial, "w") as dataset:
        dataset.format_version = FORMAT_VERSION
        yield dataset


@contextmanager
def reading(path: Path) -> Iterator[netCDF4.Dataset]:
    try:
        dataset = netCDF4.Dataset(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; name the folder of a run") from None
    with dataset:
        dataset.set_auto_mask(False)
        if getattr(dataset, "format_version", FORMAT_VERSION) > FORMAT_VERSION:
            raise InputError(f"{path}: written by a newer thermoflow; upgrade to read it")
        yield dataset


def _role(variable: netCDF4.Variable) -> str:
    return getattr(variable, "role", "")


def _extras(
    dataset: netCDF4.Dataset, values_of: Callable[[netCDF4.Variable], Any]
) -> dict[str, dict[str, ExtraArray]]:
    extras: dict[str, dict[str, ExtraArray]] = {}
    for name, variable in dataset.variables.items():
        if (role := _role(variable)) not in ("", "quantity", "control"):
            array = ExtraArray(values_of(variable), variable.dimensions, variable.long_name)
            extras.setdefault(role, {})[name] = array
    return extras
