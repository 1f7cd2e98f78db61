"""Periodic meshes from files."""

import math

import firedrake as fd
import pytest
from mesh_writers import make_box, su2_text, write_openfoam
from mpi4py import MPI
from support import last_quantities, load_case

from thermoflow.core.errors import InputError
from thermoflow.core.parallel import on_root
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.sources import build_arrays

SQUARE = """
Point(1) = {0, 0, 0, 0.2}; Point(2) = {1, 0, 0, 0.2};
Point(3) = {1, 1, 0, 0.2}; Point(4) = {0, 1, 0, 0.2};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1};
Periodic Curve{2} = {4} Translate{1, 0, 0};
Physical Curve("left") = {4}; Physical Curve("right") = {2};
Physical Curve("wall") = {1, 3}; Physical Surface("fluid") = {1};
"""
# A sine has a slope at the seam, so an insulated side there would show.
WAVE = """
time = { end = 0.02, step = 0.001, scheme = "coupled", order = 2 }
scalars.c = { diffusivity = 1, initial = "sin(2 * pi * x)" }
quantities.wave = { integrand = "2 * c * sin(2 * pi * x)" }
"""
CHANNEL = """
time = { end = 3, step = 0.1, scheme = "projection" }
flow = { viscosity = 1, force = [8, 0], elements = "taylor_hood" }
boundaries.wall = { on = "wall", velocity = 0 }
quantities.mean = { integrand = "velocity[0]" }
"""


def script(folder, text=SQUARE):
    on_root(MPI.COMM_WORLD, lambda: (folder / "square.geo").write_text(text))
    return f"mesh={{file='{folder}/square.geo'}}"


@pytest.mark.mpi
def test_a_wave_decays_as_on_a_ring(mpi_tmp_path):
    found = last_quantities(WAVE, script(mpi_tmp_path))
    assert found["wave"] == pytest.approx(math.exp(-0.08 * math.pi**2), rel=0.01)


@pytest.mark.mpi
def test_a_force_drives_poiseuille_flow_around_it(mpi_tmp_path):
    found = last_quantities(CHANNEL, script(mpi_tmp_path))
    assert found["mean"] == pytest.approx(2 / 3, rel=1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("counts", [(5, 2, 1), (5, 2)])
def test_a_finished_mesh_is_joined_and_then_refined(mpi_tmp_path, counts):
    box, path = make_box(counts, 3, "bricks"), mpi_tmp_path / "mesh"
    if len(counts) == 3:
        on_root(MPI.COMM_WORLD, lambda: write_openfoam(box, path, cyclic=True))
        sets = []
    else:
        path = path.with_suffix(".su2")
        on_root(MPI.COMM_WORLD, lambda: path.write_text(su2_text(box)))
        sets = ["mesh.periodic=x"]
    source = load_case(WAVE, f"mesh={{file='{path}', refinement=2}}", *sets)
    domain = Domain(source, MPI.COMM_WORLD)
    assert list(domain.places.boundaries) == ["wall"]
    assert domain.cell_count == math.prod(counts) * {2: 4, 3: 48}[len(counts)]
    assert domain.size(None) == pytest.approx(box.expected[""])
    # Firedrake's own outer facets, of which the seam would be some if it were open.
    assert fd.assemble(1 * fd.ds(domain.mesh)) == pytest.approx(box.expected["wall"])


def test_a_case_that_uses_the_sides_keeps_them_apart_and_is_told(tmp_path):
    """The cache holds a mesh for each."""

    def facts(*sets):
        return Domain(load_case(WAVE, script(tmp_path), *sets), MPI.COMM_WORLD).facts

    held = "boundaries.hot={on='left', c=1}"
    assert facts().seams and "are joined; set mesh.periodic" in facts().notes[0]
    assert (
        not facts(held).seams and "stay apart, as they are in use as 'left'" in facts(held).notes[0]
    )
    assert not facts(held, "mesh.periodic=[]").notes and not facts("mesh.periodic=[]").seams
    assert facts("mesh.periodic=x").seams and not facts("mesh.periodic=x").notes


def test_sides_that_cannot_be_joined(tmp_path):
    uneven = script(tmp_path, SQUARE + "Transfinite Curve{1} = 9;\n")
    with pytest.raises(
        InputError, match=r"mesh\.periodic: the sides at y = 0 and 1 have different"
    ):
        build_arrays(load_case(WAVE, uneven, "mesh.periodic=y"))
    turned = "Periodic Curve{4} = {1} Rotate{{0, 0, 1}, {0, 0, 0}, Pi / 2};"
    turned = SQUARE.replace("Periodic Curve{2} = {4} Translate{1, 0, 0};", turned)
    arrays = build_arrays(load_case(WAVE, script(tmp_path, turned)))
    assert not arrays.seams and "periodic sides that stay apart" in arrays.notes[0]
