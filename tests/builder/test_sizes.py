"""Cases that are too large are refused before they fill the memory."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import CASES, CHEMOTAXIS, PINWHEEL, SOD_TUBE, make_problem

from thermoflow.core.errors import CaseError


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    monkeypatch.setattr("thermoflow.problem.memory.available_bytes", lambda comm: 2**29)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("case", "sets", "message"),
    [
        (PINWHEEL, ["mesh.cells=1000"], r"1.3e\+07 unknowns need at least .* 512 MB is free"),
        (CHEMOTAXIS / "crime.toml", ["mesh.cells=5000"], "unknowns need at least"),
        (SOD_TUBE, ["mesh.cells=1e8", "time.end=1e-6"], "unknowns need at least"),
        (CASES / "tank.toml", ["time.step=1e-6"], r"supply: its 8.1e\+07 values need .* knots"),
    ],
)
def test_too_large_a_case_is_refused(case, sets, message):
    with pytest.raises(CaseError, match=message):
        make_problem(case, *sets)


LATTICE_3D = ["mesh={shape='box', cells=490}"]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("case", "sets", "counted"),
    [
        (PINWHEEL, ["mesh.cells=10000"], r"1.3e\+09 unknowns"),
        (CASES / "tank.toml", ["time.step=1e-7", "mesh.cells=8"], r"2.9e\+09 values"),
        # 490^3 = 1.18e8 cells of 19 populations make 2.24e9, which is just over 2^31.
        (CASES / "cosine.toml", LATTICE_3D, r"1.2e\+08 unknowns"),
    ],
)
def test_what_petsc_cannot_number_is_refused(case, sets, counted):
    from petsc4py import PETSc

    narrow = np.iinfo(PETSc.IntType).bits == 32
    reason = "32-bit indices can number.*THERMOFLOW_INDEX_BITS=64" if narrow else "need at least"
    with pytest.raises(CaseError, match=f"{counted}.*{reason}"):
        make_problem(case, *sets)


@pytest.mark.mpi
def test_a_case_for_a_larger_machine_can_be_checked_if_its_mesh_fits():
    sets = ("mesh={shape='box', cells=22}", "solver.preset=direct", "controls.supply.time=constant")
    assert make_problem(CASES / "tank.toml", *sets, dry=True).unknowns == 45**3
    with pytest.raises(CaseError, match="unknowns need at least"):
        make_problem(CASES / "tank.toml", *sets)


MASKED = ["mesh.cells=1000", "mesh.mask=x > 0.9", "boundaries.more={on='wall', velocity=0}"]


@pytest.mark.mpi
@pytest.mark.parametrize("sets", [["mesh.cells=8000"], MASKED])
def test_a_mesh_that_cannot_fit_is_not_made_even_for_a_check(monkeypatch, sets):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=2**29))
    with pytest.raises(CaseError, match="too many for this machine's memory"):
        make_problem(PINWHEEL, *sets, dry=True)
