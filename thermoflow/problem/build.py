"""From a case to its problem, by whichever method it asks for."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from mpi4py import MPI

from thermoflow.adjoint.stepper import Array
from thermoflow.case.loader import CaseFile
from thermoflow.geometry.domain import Domain
from thermoflow.grids.grid import Grid
from thermoflow.problem.elements.problem import ElementProblem
from thermoflow.problem.problem import Problem
from thermoflow.problem.recordings import Recordings, Steps

# Gives the controls in a run's folder as those of a problem.
Reader = Callable[[Problem, Path], tuple[Array, list[str]]]


def build_domain(source: CaseFile, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain | Grid:
    return Grid(source, comm) if source.case.on_grid else Domain(source, comm)


def build_problem(
    source: CaseFile,
    comm: MPI.Comm = MPI.COMM_WORLD,
    second_order: bool = False,
    dry: bool = False,
    domain: Domain | Grid | None = None,
    recordings: Recordings | None = None,
    read_controls: Reader | None = None,
) -> Problem:
    """With `second_order`, the checkpoint plan leaves room for a tangent beside each stored state.

    With `dry`, the runs that `[data]` names are not made, and their fields are zero.
    """
    domain = domain or build_domain(source, comm)
    recordings = recordings or Recordings(
        (lambda *_: iter(())) if dry else partial(_run, comm, read_controls)
    )
    if isinstance(domain, Domain):
        return ElementProblem(source, domain, recordings, second_order)
    from thermoflow.problem.grids.problem import GridProblem  # Only grids need to load CasADi.

    return GridProblem(source, domain, recordings, second_order)


def _run(
    comm: MPI.Comm,
    read_controls: Reader | None,
    source: CaseFile,
    domain: Domain | Grid | None,
    folder: Path | None,
) -> Steps:
    problem = build_problem(source, comm, domain=domain)
    control = problem.controls.initial
    if folder and source.case.controls:
        assert read_controls
        control, _ = read_controls(problem, folder)
    for step, _ in problem.simulate(control):
        yield step, problem
