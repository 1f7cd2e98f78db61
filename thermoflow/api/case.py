"""A case, and its runs."""

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from thermoflow.api.results import Results, StrPath, read_results
from thermoflow.api.stack import using_stack
from thermoflow.case.loader import from_table, read_toml
from thermoflow.case.variants import changed, check_variants
from thermoflow.cli.request import Request
from thermoflow.cli.stopping import StopRequest
from thermoflow.errors import naming


class Case:
    """A valid case. `table` has the keys of a case file, as if that lay at `path`.

    An expression may also be a Python function, whose parameters are names of the case and whose
    result is UFL. `path` need not exist. Other paths start from its folder, and it names the run.
    """

    def __init__(self, table: Mapping[str, Any], path: StrPath = "case.toml") -> None:
        with naming(path):
            self._source = from_table(_given(_plain(table)), Path(path).absolute())
            check_variants(self._source)

    @property
    def table(self) -> dict[str, Any]:
        """A copy of its keys."""
        return copy.deepcopy(self._source.table)

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """Another case, with keys set as in `{"mesh.cells": 16}`. Tables merge; None removes."""
        return type(self)(changed(self._source.table, _plain(changes)), self._source.path)

    def optimize(
        self,
        out: StrPath | None = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
        control: StrPath | None = None,
        time_limit: float | None = None,
    ) -> Results:
        """Do as `thermoflow optimize` does with those flags. `time_limit` is in seconds."""
        return self._run("optimize", out, resume, overwrite, control, time_limit)

    def simulate(
        self,
        out: StrPath | None = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
        control: StrPath | None = None,
        time_limit: float | None = None,
    ) -> Results:
        """Likewise for `thermoflow simulate`."""
        return self._run("simulate", out, resume, overwrite, control, time_limit)

    def _run(
        self,
        command: str,
        out: StrPath | None,
        resume: bool,
        overwrite: bool,
        control: StrPath | None,
        time_limit: float | None,
    ) -> Results:
        stop = StopRequest(None if time_limit is None else f"{time_limit:f}", signals=False)
        source, (folder, start) = self._source, (Path(p) if p else None for p in (out, control))
        request = Request(command, source.path, [], folder, resume, overwrite, start)
        with using_stack(source.path):
            from mpi4py import MPI

            from thermoflow.cli.perform import perform
            from thermoflow.parallel import from_root, on_root

            on_root(MPI.COMM_WORLD, lambda: request.checked(source))
            perform(request, source, stop)
            return from_root(MPI.COMM_WORLD, lambda: read_results(request.folder.path))


def load_case(path: StrPath, changes: Mapping[str, Any] | None = None) -> Case:
    """Read a case file, with some keys set as by `Case.changed`."""
    return Case(changed(read_toml(Path(path)), _plain(changes or {})), path)


def _given(table: dict[str, Any]) -> dict[str, Any]:
    return {k: _given(v) if isinstance(v, dict) else v for k, v in table.items() if v is not None}


def _plain(value: Any) -> Any:
    """As TOML would give it."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
