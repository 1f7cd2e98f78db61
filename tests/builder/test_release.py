"""A problem that is dropped gives its memory back, so that a study may solve many in a row."""

import gc
import weakref

import pytest
from support import HEATED_CAVITY, PINWHEEL, PUMP_2D, SMALL, SMALL_PUMP, make_problem, optimise

import thermoflow
from thermoflow.elements.problem import ElementProblem
from thermoflow.linalg import garbage

pytestmark = pytest.mark.mpi

SLIDING = (
    "time.scheme=projection",
    "mesh.displacement=['-0.2 * y', '0.2 * x']",
    "boundaries.walls.on=['left', 'right', 'bottom']",
    "boundaries.lid={on='top', velocity.slip=true}",
)


class Tag:
    """Something that lives for as long as the PETSc object which carries it."""


@pytest.mark.parametrize(
    ("case", "sets"),
    [
        pytest.param(PINWHEEL, SMALL, id="lbfgs"),
        pytest.param(PINWHEEL, (*SMALL, "optimizer.method=newton_cg"), id="newton_cg"),
        pytest.param(PINWHEEL, (*SMALL, "time.scheme=projection"), id="projection"),
        pytest.param(PINWHEEL, (*SMALL, *SLIDING), id="sliding"),
        pytest.param(PUMP_2D, (*SMALL_PUMP, "solver.preset=blocks"), id="blocks"),
        pytest.param(PINWHEEL, (*SMALL, "time={scheme='steady'}"), id="steady"),
    ],
)
def test_nothing_keeps_the_mesh_of_a_search_that_has_ended(case, sets):
    problem = make_problem(case, *sets, "optimizer.max_iterations=1")
    assert len(optimise(problem).history) == 2
    mesh, comm = weakref.ref(problem.domain.mesh), problem.comm
    del problem
    garbage.collect(comm)
    assert mesh() is None


def test_petscs_part_of_a_problem_is_freed_before_the_next_is_built():
    problem, tag = make_problem(HEATED_CAVITY, "mesh.cells=4"), Tag()
    problem.domain.mesh.topology_dm.setAttr("tag", tag)
    tag = weakref.ref(tag)
    del problem
    gc.collect()
    make_problem(HEATED_CAVITY, "mesh.cells=4")
    assert tag() is None


@pytest.mark.parametrize("kind", ["run", "function"])
def test_a_loop_in_python_holds_one_problem_at_a_time(kind, shared_folder, monkeypatch):
    alive, counts, build = weakref.WeakSet(), [], ElementProblem.__init__

    def counted(problem, *arguments):
        alive.add(problem)
        counts.append(len(alive))
        build(problem, *arguments)
        problem.itself = problem  # Only a collection can free it now.

    monkeypatch.setattr(ElementProblem, "__init__", counted)
    changes = {"mesh.cells": 4, "time.end": 1, "time.step": 0.25, "output.report": False}
    case = thermoflow.load_case(PINWHEEL, changes)
    gc.disable()
    try:
        for _ in range(2):
            if kind == "run":
                case.simulate(shared_folder, overwrite=True)
            else:
                thermoflow.Problem(case)
    finally:
        gc.enable()
    assert counts == [1, 1]
