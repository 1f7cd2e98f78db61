"""On a large mesh, the roughness of a field is judged on a sample of its facets."""

import pytest
from support import CASES, make_problem

from thermoflow.elements import problem as element_problem
from thermoflow.record.checks import jumps


@pytest.mark.mpi
def test_the_sample_gives_the_roughness_of_the_whole_on_a_mesh_that_was_slimmed(monkeypatch):
    monkeypatch.setattr(element_problem, "LARGE_MESH", 0)
    problem = make_problem(CASES / "taylor_green.toml", "mesh.cells=12")
    next(problem.simulate(problem.controls.initial))

    def roughness():
        shares = jumps.Jumps(problem.discretisation)("velocity")
        sums = [problem.comm.allreduce(part.sum()) for part in (shares.jumps, shares.gradients)]
        return (sums[0] / sums[1]) ** 0.5, problem.comm.allreduce(len(shares.jumps))

    whole, corners = roughness()
    monkeypatch.setattr(jumps, "MOST_CELLS", 0)
    monkeypatch.setattr(jumps, "SAMPLED_FACETS", 5000)
    sampled, fewer = roughness()
    assert sampled == pytest.approx(whole, rel=0.03) and fewer < corners / 4
