"""The standard deviations of the fields at the end of a run, as maps and for ParaView."""

from pathlib import Path

import firedrake as fd
import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.parallel import on_root, require_shared, together
from thermoflow.elements.problem import ElementProblem
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.record.paraview.failures import explaining
from thermoflow.record.sampler import Sampler, widest_cut
from thermoflow.store.extra_array import ExtraArray


def record_field_deviations(
    problem: DiscreteProblem, control: Array, state: Array, folder: Path | None
) -> dict[str, ExtraArray]:
    """Maps in a plane across z, from the deviation of each value of a state. Collective.

    The whole fields go to `deviations.pvd` in the `folder`, if there is one.
    """
    assert isinstance(problem, ElementProblem)
    problem.show(control, problem.case.time.steps, state)
    if folder:
        _write(problem, folder / "deviations.pvd")
    domain = problem.domain
    position = widest_cut(domain, 2) if domain.dimension == 3 else 0.0
    sampler = Sampler(domain, 2, position)
    plane = f" in the plane z = {position:.4g}" if domain.dimension == 3 else ""
    maps = {
        "map_x": ExtraArray(sampler.x, ("map_x",), "x in the maps of deviations"),
        "map_y": ExtraArray(sampler.y, ("map_y",), "y in the maps of deviations"),
    }
    for name, variable in problem.variables.items():
        values = np.linalg.norm(sampler(variable), axis=-1)
        meaning = f"standard deviation of {name}{plane}"
        maps[f"{name}_deviation"] = ExtraArray(values, ("map_y", "map_x"), meaning)
    return maps


def _write(problem: ElementProblem, path: Path) -> None:
    comm = problem.comm
    functions = [
        fd.Function(variable.function, name=f"{name}_deviation")
        for name, variable in problem.variables.items()
    ]

    def make_room() -> None:  # Firedrake would hang if rank 0 alone failed at this.
        with explaining(path):
            path.with_suffix("").mkdir(parents=True, exist_ok=True)
            path.touch()

    def write_piece() -> None:
        with explaining(path):
            file.write(*functions)

    on_root(comm, make_room)
    require_shared(comm, path.with_suffix(""))
    file = fd.VTKFile(str(path), comm=comm)
    together(comm, write_piece)
