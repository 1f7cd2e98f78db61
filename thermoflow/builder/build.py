"""From a case to its problem, by whichever method it asks for."""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

from thermoflow.builder import size
from thermoflow.builder.other_run import OtherRun
from thermoflow.builder.recordings import Recordings
from thermoflow.builder.replay import replay_from_start
from thermoflow.case.data.variants import bare_case
from thermoflow.case.loader import CaseFile
from thermoflow.elements.problem import ElementProblem
from thermoflow.geometry.domain import Domain
from thermoflow.grids.mesh.grid import Grid
from thermoflow.linalg.garbage import destroy_dropped
from thermoflow.problem.parts import SpatialData
from thermoflow.problem.problem import DiscreteProblem

# Takes the frames that are missing of another run, given that run's problem.
Filmer = Callable[[OtherRun, DiscreteProblem], None]


def build_domain(
    source: CaseFile, comm: MPI.Comm = MPI.COMM_WORLD, dry: bool = False
) -> Domain | Grid:
    """A case's mesh or grid. Unless it is `dry`, there must be room to solve on it."""
    case = source.case
    if (cells := size.expected_cells(case)) and case.mesh.dimension:
        size.check_unknowns(case, comm, case.mesh.dimension, cells, dry)
    if not case.on_grid:
        return Domain(source, comm, partial(size.check_unknowns, case, comm, dry=dry))
    grid = Grid(source, comm)
    size.check_unknowns(case, comm, grid.dimension, grid.cell_count, dry)
    return grid


def build_problem(
    source: CaseFile,
    comm: MPI.Comm = MPI.COMM_WORLD,
    second_order: bool = False,
    dry: bool = False,
    domain: Domain | Grid | None = None,
    recordings: SpatialData | None = None,
    other_runs: Filmer = replay_from_start,
) -> DiscreteProblem:
    """A case's problem, by finite elements or on a grid.

    With `second_order`, the checkpoint plan leaves room for a tangent beside each stored state.

    With `dry`, the runs that `[data]` names are not made, and their fields are zero, unless
    a grid's equations need them.
    """
    destroy_dropped(comm)
    domain = domain or build_domain(source, comm, dry)
    if not recordings:
        dry = dry and not (source.case.on_grid and _equations_use_runs(source))
        runner = (lambda *_: None) if dry else partial(_run, comm, other_runs)
        recordings = Recordings(runner, partial(_settled, comm))
    source = _settled(comm, source, recordings)
    if isinstance(domain, Domain):
        return ElementProblem(source, domain, recordings, second_order)
    # Only grids need to load CasADi.
    from thermoflow.grids.lattice.problem import LatticeProblem
    from thermoflow.grids.laws.problem import LawProblem

    kind = LawProblem if source.case.law else LatticeProblem
    return kind(source, domain, recordings, second_order)


def _equations_use_runs(source: CaseFile) -> bool:
    bare = bare_case(source.table, source.path, source.stacks)
    return any(data.field for data in bare.case.data.values())


def _settled(comm: MPI.Comm, source: CaseFile, recordings: SpatialData) -> CaseFile:
    if not source.case.conservation_law or source.case.conservation_law.speeds:
        return source
    from thermoflow.grids.laws.problem import LawProblem
    from thermoflow.grids.laws.speeds import with_speeds

    return with_speeds(
        source, lambda trial: LawProblem(trial, Grid(trial, comm), recordings, False)
    )


def _run(comm: MPI.Comm, film: Filmer, other: OtherRun, domain: Domain | Grid | None) -> None:
    film(other, build_problem(other.source, comm, domain=domain, other_runs=film))
