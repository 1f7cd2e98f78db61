"""Optimal control of unsteady flow and transport.

The names in `__all__` are public, and every module is private. Importing them starts neither MPI
nor Firedrake; making a `Problem` or a run does.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from thermoflow.core.errors import InputError, SolveError, ThermoflowError

# HDF5 reads this as it loads, and fails on a file system without locks if it is not set. Our files
# need none: each is written under a name of its own, and renamed when it is whole.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

__version__ = "0.1.0"
__all__ = [
    "Case",
    "ControlValues",
    "InputError",
    "Problem",
    "Results",
    "SolveError",
    "ThermoflowError",
    "load_case",
    "read_results",
]

if TYPE_CHECKING:
    from thermoflow.api.case import Case, load_case
    from thermoflow.api.problem import Problem
    from thermoflow.api.results import ControlValues, Results, read_results
else:

    def __getattr__(name: str) -> object:
        """They are loaded on demand, so that `thermoflow --help` need not wait for them."""
        for module in ("case", "results", "problem") if name in __all__ else ():
            if found := getattr(import_module(f"thermoflow.api.{module}"), name, None):
                return found
        raise AttributeError(f"module 'thermoflow' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
