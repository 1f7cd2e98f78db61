"""Geometry as users bring it: surfaces, solids, and meshes from other programs, sound or not."""

import math

import firedrake as fd
import gmsh
import meshio
import numpy as np
import pytest
import vtk
from mpi4py import MPI
from support import PUMP_3D, load_case

from thermoflow.core.errors import InputError
from thermoflow.core.parallel import on_root
from thermoflow.geometry import cache
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.meshing.shapes import build_shape
from thermoflow.geometry.plex import save_plex
from thermoflow.geometry.sources import build_arrays

BARE = """
    time = { end = 1, step = 1 }
    scalars.c = { diffusivity = 1 }
"""
COMM = MPI.COMM_WORLD


def domain_of(path, *overrides):
    return Domain(load_case(BARE, f"mesh.file={path}", *overrides), COMM)


def sizes(domain):
    return {name: domain.size([name]) for name in (*domain.places.boundaries, "domain")}


def saved(path, points, cells, **options):
    on_root(COMM, lambda: meshio.write_points_cells(path, points, cells, **options))
    return path


def funnel(around=48, along=8):
    """An open cone around the z axis, from radius 1 at z = 0 to radius 2 at z = 4."""
    z, angle = np.meshgrid(np.linspace(0, 4, along + 1), np.arange(around) * 2 * np.pi / around)
    points = np.stack([(1 + z / 4) * np.cos(angle), (1 + z / 4) * np.sin(angle), z], axis=-1)
    numbers = np.arange(z.size).reshape(z.shape)
    a, b, c, d = (
        n[:, k : along + k].ravel() for n in (numbers, np.roll(numbers, -1, 0)) for k in (0, 1)
    )
    return points.reshape(-1, 3), np.concatenate([np.c_[a, c, b], np.c_[b, c, d]])


FUNNEL = {
    "wall": 3 * np.pi * 17**0.5,
    "opening_1": 4 * np.pi,
    "opening_2": np.pi,
    "domain": 28 * np.pi / 3,
}


def write_surface(path, points, triangles):
    if path.suffix != ".vtp":
        return saved(path, points, {"triangle": triangles})
    reader, writer = vtk.vtkSTLReader(), vtk.vtkXMLPolyDataWriter()
    reader.SetFileName(str(write_surface(path.with_suffix(".stl"), points, triangles)))
    writer.SetInputConnection(reader.GetOutputPort())
    writer.SetFileName(str(path))
    on_root(COMM, writer.Write)
    return path


@pytest.mark.parametrize("suffix", [".stl", ".vtp", ".ply"])
def test_open_ends_are_capped_and_named_by_falling_area(mpi_tmp_path, suffix):
    points, triangles = funnel()
    path = write_surface(mpi_tmp_path / f"funnel{suffix}", 1000 * points, triangles.astype("i4"))
    domain = domain_of(path, "mesh.scale=0.001", "mesh.spacing=0.35")
    assert sizes(domain) == pytest.approx(FUNNEL, rel=0.03)
    assert domain.centre(["opening_1"]) == pytest.approx([0, 0, 4], abs=0.01)


def test_the_long_thin_triangles_of_cad_give_good_cells(mpi_tmp_path):
    points, triangles = funnel(around=96, along=1)
    path = write_surface(mpi_tmp_path / "cad.stl", points * [1, 1, 6], triangles)
    domain = domain_of(path, "mesh.spacing=0.6")
    assert domain.size(None) == pytest.approx(6 * FUNNEL["domain"], rel=0.03)
    assert domain.facts.worst_quality > 0.2 and domain.facts.cell_count < 10_000


def test_flipped_and_repeated_triangles_are_repaired(mpi_tmp_path):
    points, triangles = funnel()
    triangles[::3] = triangles[::3, ::-1]
    path = write_surface(mpi_tmp_path / "worn.stl", points, np.vstack([triangles, triangles[:5]]))
    domain = domain_of(path, "mesh.spacing=0.35")
    assert sizes(domain) == pytest.approx(FUNNEL, rel=0.03)
    assert "5 repeated" in domain.facts.notes[0]


def cube():
    return build_shape(load_case(BARE, "mesh={shape='box', cells=2}").case.mesh, {})


@pytest.mark.mpi
def test_a_closed_surface_is_all_wall_until_parts_are_named(mpi_tmp_path):
    path = write_surface(mpi_tmp_path / "cube.stl", cube().points, cube().facets)
    domain = domain_of(path, "mesh.spacing=0.4", "mesh.boundaries.lid=n[2] > 0.9")
    assert sizes(domain) == pytest.approx({"wall": 5, "lid": 1, "domain": 1})


@pytest.mark.mpi
def test_surfaces_without_a_clear_inside_are_refused(mpi_tmp_path):
    points, triangles = funnel()
    pierced = points.copy()
    pierced[4] = [-2.5, 0.01, 2.1]
    apart = np.vstack([points, points + 10]), np.vstack([triangles, triangles + len(points)])
    whole = write_surface(mpi_tmp_path / "whole.stl", points, triangles)
    on_root(COMM, lambda: (mpi_tmp_path / "short.stl").write_bytes(whole.read_bytes()[:20_000]))
    for path, cause in {
        write_surface(mpi_tmp_path / "pierced.stl", pierced, triangles): "intersects itself near",
        write_surface(mpi_tmp_path / "two.stl", *apart): "separate piece near",
        mpi_tmp_path / "short.stl": "cut short",
    }.items():
        with pytest.raises(InputError, match=f"mesh.file: .*{path.name}.*{cause}"):
            domain_of(path)
    with pytest.raises(InputError, match=r"too many .*mesh\.scale"):
        domain_of(whole, "mesh.spacing=1e-4")


def test_a_step_file(mpi_tmp_path):
    def write():
        gmsh.initialize(interruptible=False)
        gmsh.model.occ.addBox(0, 0, 0, 10, 20, 30)
        gmsh.model.occ.synchronize()
        gmsh.write(str(mpi_tmp_path / "tank.step"))
        gmsh.finalize()

    on_root(COMM, write)
    found = sizes(domain_of(mpi_tmp_path / "tank.step", "mesh.scale=0.1", "mesh.spacing=1"))
    assert [found.pop("wall"), found.pop("domain")] == pytest.approx([22, 6])
    assert sorted(found.values()) == pytest.approx([2, 2, 3, 3, 6, 6])


@pytest.mark.mpi
@pytest.mark.parametrize("suffix", [".vtu", ".xdmf", ".mesh"])
def test_a_mesh_with_numbered_facets_and_mirrored_cells(mpi_tmp_path, suffix):
    arrays = cube()
    arrays.cells[::2] = arrays.cells[::2, [1, 0, 2, 3]]
    tags = [np.ones(len(arrays.cells), dtype=int), np.where(arrays.boundaries["top"], 7, 8)]
    cells = [("tetra", arrays.cells), ("triangle", arrays.facets)]
    path = saved(mpi_tmp_path / f"cube{suffix}", arrays.points, cells, cell_data={"tag": tags})
    assert sizes(domain_of(path)) == pytest.approx({"7": 1, "8": 5, "domain": 1})


@pytest.mark.mpi
def test_faults_in_a_mesh_are_told(mpi_tmp_path):
    arrays = cube()
    bare = domain_of(saved(mpi_tmp_path / "bare.vtu", arrays.points, {"tetra": arrays.cells}))
    assert list(bare.places.boundaries) == ["unnamed"] and "no groups" in bare.facts.notes[0]

    cells = [("tetra", arrays.cells), ("triangle", np.vstack([arrays.facets, [0, 2, 26]]))]
    tags = {"tag": [np.ones(len(each), dtype=int) * k for k, (_, each) in enumerate(cells)]}
    loose = domain_of(saved(mpi_tmp_path / "loose.vtu", arrays.points, cells, cell_data=tags))
    assert sizes(loose)["1"] == pytest.approx(6) and "border no cell" in loose.facts.notes[0]

    arrays.points[13] = [1.2, 0.45, 0.57]
    with pytest.raises(InputError, match=r"folded\.vtu.*inverted cells"):
        domain_of(saved(mpi_tmp_path / "folded.vtu", arrays.points, {"tetra": arrays.cells}))


@pytest.mark.mpi
def test_the_pump_is_meshed_once_and_then_loaded_by_every_rank(monkeypatch, mpi_tmp_path):
    source = load_case(PUMP_3D, "parameters.depth=0.6")
    first = Domain(source, COMM)
    port = np.pi * 0.15**2
    expected = {"diaphragm": np.pi / 8, "inlet": port, "domain": 0.6 * np.pi / 8 + 0.4 * port}
    assert {name: first.size([name]) for name in expected} == pytest.approx(expected, rel=0.04)
    on_root(COMM, lambda: save_plex(build_arrays(source), mpi_tmp_path / "pump.h5"))

    monkeypatch.setattr(cache, "build_arrays", None)
    given = cache.obtain_mesh(source, COMM)
    start, end = given.plex.getHeightStratum(0)
    assert end - start == pytest.approx(given.facts.cell_count / COMM.size, abs=1)
    assert sizes(domain_of(mpi_tmp_path / "pump.h5")) == pytest.approx(sizes(first))
    monkeypatch.undo()
    assert Domain(load_case(PUMP_3D, "parameters.depth=0.7"), COMM).bounds[1, 1] == pytest.approx(
        0.7
    )


def test_the_rule_of_degree_six_is_exact():
    domain = Domain(load_case(BARE, "mesh={shape='box', cells=[2, 1, 1]}"), COMM)
    x, y, z = fd.SpatialCoordinate(domain.mesh)
    found = fd.assemble((x + 2 * y + 4 * z) ** 6 * domain.measure(None, 6))
    terms = [(i, j, 6 - i - j) for i in range(7) for j in range(7 - i)]
    exact = sum(
        720 * 2**j * 4**k / math.prod(math.factorial(n + 1) for n in (i, j, k)) for i, j, k in terms
    )
    assert found == pytest.approx(exact, rel=1e-13)
