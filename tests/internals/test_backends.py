"""Without Firedrake's private parts, public calls give the same numbers, and a note says so."""

import builtins
import sys
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from support import CASES, PINWHEEL, QUIET, SMALL, load_case, make_problem, thermoflow, whole

from thermoflow import Problem, internals
from thermoflow import load_case as read_case
from thermoflow.core.errors import ThermoflowError
from thermoflow.geometry.domain import Domain
from thermoflow.internals import backend, direct, plain

COMM = MPI.COMM_WORLD
PRIVATE = ("pyop2", "tsfc", "firedrake.assemble", "firedrake.mesh", "firedrake.cython")
BARE = "time.scheme = 'steady'\nscalars.c = { diffusivity = 1, source = '-c' }"
# Terms of one pattern in several places share their kernels, which then run on parts of the mesh.
FLOW = (
    *SMALL,
    "solver.tolerance=1e-13",
    "controls.heat_flux.initial=0.3 * y + t * x",
    "objective.lid={integrand='2 * temperature^2', on='top'}",
    "objective.sides={integrand='3 * temperature^2', on=['left', 'bottom']}",
    "objective.probe={value='temperature^3', at=[0.3, 0.6]}",
)
STRIPS = (
    *(f"mesh.regions.strip{k}='{k / 8} < x and x < {(k + 1) / 8}'" for k in range(8)),
    *(f"objective.term{k}={{integrand='{k + 2} * level^3', on='strip{k}'}}" for k in range(8)),
    "mesh.cells=8",
    "controls.supply.initial=1 + x * y",
    "objective.across={integrand='level_outflux^2', on='strip2_to_strip3'}",
)
GRID = """
mesh = { shape = "rectangle", cells = 8 }
time = { scheme = "lattice_boltzmann", end = 0.03, step = 0.01 }
scalars.level = { diffusivity = 0.1, source = "supply - level^2", initial = "1 + x" }
controls.supply = { on = "domain", initial = "3 * y" }
objective.cube = { integrand = "level^3" }
"""


@contextmanager
def choosing_again():
    """The backend is chosen anew, as in a new process, and once more afterward."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delitem(sys.modules, direct.__name__)
        patch.delattr(internals, "direct")
        backend._choice.cache_clear()
        try:
            yield patch
        finally:
            backend._choice.cache_clear()


@contextmanager
def without_private_modules():
    """Our code cannot import them. Firedrake's own code still can, since it needs them."""
    original = builtins.__import__

    def refusing(name, globals=None, *arguments, **options):
        importer = (globals or {}).get("__name__", "")
        if importer.startswith("thermoflow.") and name.startswith(PRIVATE):
            raise ModuleNotFoundError(f"No module named '{name}'")
        return original(name, globals, *arguments, **options)

    with choosing_again() as patch:
        patch.setattr(builtins, "__import__", refusing)
        assert backend.backend() is plain
        yield


def derivatives(case, overrides):
    """The objective, its gradient, and its Hessian times that gradient, in sorted order."""
    problem = make_problem(case, *overrides)
    control, ordering = problem.controls.initial, problem.controls.ordering
    objective = sum(problem.terms(control).values())
    gradient = problem.gradient(control).copy()
    product = problem.hessian_product(control, gradient)
    return np.array([objective]), whole(ordering, gradient), whole(ordering, product)


def test_the_supported_firedrake_gets_the_fast_backend():
    assert backend.backend() is direct and backend.plain_note() is None


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("case", "overrides"),
    [(PINWHEEL, FLOW), (CASES / "tank.toml", STRIPS), (GRID, ())],
    ids=["flow", "regions", "grid"],
)
def test_both_backends_give_the_same_derivatives(case, overrides):
    fast = derivatives(case, overrides)
    with without_private_modules():
        slow = derivatives(case, overrides)
    for found, expected in zip(slow, fast, strict=True):
        assert np.linalg.norm(found - expected) < 1e-9 * np.linalg.norm(expected)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "shape",
    [
        "shape='rectangle', size=[2, 1], cells=4",
        "shape='rectangle', size=[2, 1], cells=4, diagonal='none'",
        "shape='rectangle', size=[2, 1], cells=4, periodic=['x']",
        "shape='box', size=[2, 1, 1], cells=2",
    ],
    ids=["triangles", "squares", "periodic", "tetrahedra"],
)
def test_the_plain_backend_finds_the_cells_and_facets_of_places(shape):
    with without_private_modules():
        domain = Domain(load_case(BARE, f"mesh={{{shape}, regions.near='x < 1'}}"), COMM)
        assert domain.size(["near"]) == pytest.approx(1)
        assert domain.centre(["near"])[:2] == pytest.approx([0.5, 0.5])
        assert domain.size(["top", "bottom"]) == pytest.approx(4)
        assert domain.centre(["top"])[:2] == pytest.approx([1, 1])
        if "periodic" not in shape:
            assert domain.centre(["right"])[:2] == pytest.approx([2, 0.5])


@pytest.mark.mpi
@pytest.mark.parametrize("make_space", [fd.FunctionSpace, fd.VectorFunctionSpace])
def test_both_backends_give_a_space_the_same_numbering(make_space):
    space = make_space(fd.UnitSquareMesh(3, 4), "CG", 2)
    found, owned = plain.numbering(space)
    expected, owned_by_firedrake = direct.numbering(space)
    assert owned == owned_by_firedrake
    assert found.indices.tolist() == expected.indices.tolist()
    assert found.block_indices.tolist() == expected.block_indices.tolist()


def test_one_missing_method_is_enough_for_the_plain_backend():
    from pyop2.op2 import Parloop

    with choosing_again() as patch:
        (owner,) = [base for base in Parloop.__mro__ if "arglist" in vars(base)]
        patch.delattr(owner, "arglist")
        assert backend.backend() is plain and "arglist" in backend.plain_note()


def test_a_run_on_the_plain_backend_has_one_note_in_its_log(tmp_path):
    with without_private_modules():
        thermoflow("simulate", CASES / "vat.toml", "--out", tmp_path / "plain", sets=QUIET)
        assert "plain assembly" in thermoflow("doctor", cwd=tmp_path)
    thermoflow("simulate", CASES / "vat.toml", "--out", tmp_path / "fast", sets=QUIET)
    log = (tmp_path / "plain" / "run.log").read_text()
    assert log.count("plain assembly") == 1 and "No module named 'firedrake.assemble'" in log
    assert "plain assembly" not in (tmp_path / "fast" / "run.log").read_text()


def test_a_python_problem_on_the_plain_backend_warns():
    with without_private_modules(), pytest.warns(UserWarning, match="plain assembly"):
        Problem(read_case(CASES / "vat.toml"))


@pytest.mark.mpi
def test_plain_c_is_compiled_once_and_its_errors_reach_every_rank(monkeypatch, mpi_tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(mpi_tmp_path))
    source = "int answer(void) { return ANSWER; }"
    with pytest.raises(ThermoflowError, match="ANSWER"):
        plain.library(source, (), (), COMM)
    assert plain.library(source, ["-DANSWER=6"], (), COMM).answer() == 6
    assert plain.library(source, ["-DANSWER=7"], (), COMM).answer() == 7
    monkeypatch.setattr(plain, "run_compiler", lambda *_: pytest.fail("it compiled again"))
    assert plain.library(source, ["-DANSWER=6"], (), COMM).answer() == 6


@pytest.mark.mpi
def test_ranks_that_share_no_disk_each_compile_plain_c(monkeypatch, mpi_tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(mpi_tmp_path / f"node-{COMM.rank}"))
    assert plain.library("int answer(void) { return 5; }", (), (), COMM).answer() == 5
