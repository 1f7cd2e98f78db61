"""From a case to its problem, by whichever method it asks for."""

from collections.abc import Iterator
from functools import partial

from mpi4py import MPI

from thermoflow.case.loader import CaseFile
from thermoflow.geometry.domain import Domain
from thermoflow.grids.grid import Grid
from thermoflow.problem.elements.problem import ElementProblem
from thermoflow.problem.problem import Problem
from thermoflow.problem.recordings import Recordings


def build_domain(source: CaseFile, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain | Grid:
    return Grid(source, comm) if source.case.on_grid else Domain(source, comm)


def build_problem(
    source: CaseFile,
    comm: MPI.Comm = MPI.COMM_WORLD,
    second_order: bool = False,
    dry: bool = False,
    domain: Domain | Grid | None = None,
    recordings: Recordings | None = None,
) -> Problem:
    """With `second_order`, the checkpoint plan leaves room for a tangent beside each stored state.

    With `dry`, the runs that `[data]` names are not made, and their fields are zero.
    """
    domain = domain or build_domain(source, comm)
    recordings = recordings or Recordings(None if dry else partial(_run, comm))
    if isinstance(domain, Domain):
        return ElementProblem(source, domain, recordings, second_order)
    from thermoflow.problem.grids.problem import GridProblem  # Only grids need to load CasADi.

    return GridProblem(source, domain, recordings, second_order)


def _run(
    comm: MPI.Comm, source: CaseFile, domain: Domain | Grid | None
) -> Iterator[tuple[int, Problem]]:
    problem = build_problem(source, comm, domain=domain)
    for step, _ in problem.simulate(problem.controls.initial):
        yield step, problem
