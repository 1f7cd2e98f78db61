"""A displaced mesh: its quality, its files, and a new mesh of the same shape."""

from contextlib import nullcontext

import firedrake as fd
import meshio
import numpy as np
import pytest
from mpi4py import MPI
from support import load_case

from thermoflow.core.errors import ThermoflowError
from thermoflow.core.parallel import on_root
from thermoflow.geometry.arrays import area_vectors
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.plex import save_plex
from thermoflow.geometry.shaped.distortion import distortion
from thermoflow.geometry.shaped.domain import ShapedDomain
from thermoflow.geometry.shaped.msh import write_msh
from thermoflow.geometry.shaped.remeshing import RemeshingError, obstacle, remeshed
from thermoflow.geometry.shaped.sizes import edge_length
from thermoflow.geometry.shaped.stl import write_stl

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD
HOST = "time = { end = 1, step = 1, scheme = 'coupled' }\nscalars.c.diffusivity = 1\n"
REGIONS = "regions = { low = 'y < 0.5', core = 'abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25' }"
SQUARE = f"shape = 'rectangle', cells = 8, {REGIONS}"
CUBE = f"shape = 'box', cells = 4, {REGIONS}"
HOLE = (
    "shape = 'parts', spacing = 0.4, parts.a.box = [[-2, -2], [2, 2]], "
    "parts.b = { ball = [0, 0], radius = 0.5, remove = true }, "
    "boundaries.body = 'x^2 + y^2 < 1', sizes.near = { on = 'body', spacing = 0.05 }"
)
BALL = (
    "shape = 'parts', spacing = 0.7, parts.a.box = [[-2, -2, 0], [2, 2, 2]], "
    "parts.b = { ball = [0, 0, 0], radius = 0.7, remove = true }, "
    "boundaries = { floor = 'z == 0', body = 'x^2 + y^2 + z^2 < 1' }, "
    "sizes.near = { on = 'body', spacing = 0.2 }"
)
TWO_REGIONS = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.25, 1};
Rectangle(2) = {0.25, 0, 0, 0.75, 1};
Coherence;
Physical Surface("copper") = {1};
Physical Surface("water") = {2};
Physical Curve("seam") = Curve In BoundingBox{0.24, -1, -1, 0.26, 2, 1};
Mesh.MeshSizeMax = 0.2;
"""


def source_of(mesh):
    return load_case(f"{HOST}mesh = {{ {mesh} }}")


def displacement(domain, move):
    """`move` takes the coordinates, and gives the components."""
    function = fd.Function(fd.VectorFunctionSpace(domain.mesh, "CG", 1))
    points = domain.node_coordinates(function.function_space())
    function.dat.data_wo[:] = np.column_stack(np.broadcast_arrays(*move(*points.T)))
    return function


def shaped(mesh, move):
    domain = Domain(source_of(mesh), COMM)
    return ShapedDomain(domain, displacement(domain, move))


def roof(x, y, *z):
    """It lifts the top of the unit square by 0 to 1.5, and so adds 0.75 to its size."""
    return 0, 1.5 * x * y, *[0] * len(z)


def stretch_body(x, y, *z):
    """It makes a body at the origin 1.8 times as long, and leaves the box around it."""
    fade = (1 - (np.abs([x, y, *z]).max(axis=0) - 0.7) / 1.3).clip(0, 1)
    return 0.8 * x.clip(-0.7, 0.7) * fade, 0, *[0] * len(z)


def sizes(domain):
    names = [*domain.places.boundaries, *domain.places.regions]
    return {"all": domain.size(None)} | {name: domain.size([name]) for name in names}


def written(write, domain, path):
    write(domain, lambda: nullcontext(path))
    return path


def anew(domain, mesh, folder):
    arrays = remeshed(domain, source_of(mesh).case)
    on_root(COMM, lambda: save_plex(arrays, folder / "new.h5"))
    axis = "true" if domain.radius is not None else "false"
    return Domain(source_of(f"file = '{folder / 'new.h5'}', axisymmetric = {axis}"), COMM)


def corners(domain, on):
    return np.concatenate(COMM.allgather(domain.points[domain.simplices(on)]))


def vertices(domain, on):
    return np.unique(corners(domain, on).reshape(-1, domain.dimension), axis=0)


@pytest.mark.parametrize("extra", ["", ", diagonal = 'none'", ", size = [1, 0.01]"])
def test_quality_is_judged_against_that_at_rest(extra):
    domain = Domain(source_of(f"shape = 'rectangle', cells = 2{extra}"), COMM)
    swollen = distortion(domain, displacement(domain, lambda x, y: (-x / 2, -y / 2)))
    assert (swollen.quality, swollen.volume) == pytest.approx((1, 0.25))
    # The mean ratio of a right triangle with the legs a and b is in proportion to ab / (a^2 + b^2).
    b = np.ptp(domain.bounds[:, 1])
    stretched = distortion(domain, displacement(domain, lambda x, y: (2 * x, 0)))
    assert stretched.quality == pytest.approx(3 * (1 + b**2) / (9 + b**2))


@pytest.mark.parametrize(
    "mesh", [SQUARE, CUBE, f"{SQUARE}, diagonal = 'none'", f"{SQUARE}, refine = 1"]
)
def test_the_written_mesh_has_the_shape_and_all_names(mesh, shared_folder):
    domain = shaped(mesh, roof)
    path = written(write_msh, domain, shared_folder / "shape.msh")
    read = Domain(source_of(f"file = '{path}'"), COMM)
    assert (read.cell_count, read.facts.notes) == (domain.cell_count, [])
    assert read.quadrilateral == domain.quadrilateral
    assert sizes(read) == pytest.approx(sizes(domain), rel=1e-13)
    assert read.size(None) == pytest.approx(1.75)
    assert read.size(["top"]) == pytest.approx(np.hypot(1, 1.5))
    assert read.size(["right"]) == pytest.approx(2.5)
    assert {"top", "core", "low"} <= meshio.read(path, "gmsh").field_data.keys()


def test_an_interface_keeps_the_name_that_its_file_gave_it(shared_folder):
    on_root(COMM, lambda: (shared_folder / "two.geo").write_text(TWO_REGIONS))
    mesh = f"file = '{shared_folder / 'two.geo'}'"
    domain = shaped(mesh, roof)
    path = written(write_msh, domain, shared_folder / "shape.msh")
    for found in (Domain(source_of(f"file = '{path}'"), COMM), anew(domain, mesh, shared_folder)):
        assert found.places.sides("seam") == ("copper", "water")
        assert found.size(["seam"]) == pytest.approx(1 + 1.5 * 0.25)


def test_a_periodic_mesh_is_written_with_both_its_ends(shared_folder):
    mesh = "shape = 'rectangle', cells = 4, periodic = 'x'"
    domain = shaped(mesh, lambda x, y: (0.1 * y, y * (1 + np.sin(2 * np.pi * x) / 4)))
    assert domain.size(None) == pytest.approx(2)
    domain = shaped(mesh, lambda x, y: (0, y * (1 + np.sin(2 * np.pi * x) / 4)))
    path = written(write_msh, domain, shared_folder / "shape.msh")
    read = Domain(source_of(f"file = '{path}', periodic = 'x'"), COMM)
    assert sizes(read) == pytest.approx(sizes(domain))
    assert fd.FunctionSpace(read.mesh, "CG", 1).dim() == 4 * 5


@pytest.mark.parametrize(
    ("mesh", "volume", "names"),
    [
        (SQUARE, 1.75 * 0.25, "left right bottom top front back"),
        (CUBE, 1.75, "left right bottom top front back"),
        # A cone's frustum, from the radius 1 to 2.5.
        (f"{SQUARE}, axisymmetric = true", np.pi * (1 + 2.5 + 2.5**2) / 3, "left right top"),
    ],
    ids=["plane", "solid", "revolved"],
)
def test_the_surface_is_closed_and_named_and_meshes_again(mesh, volume, names, shared_folder):
    path = written(write_stl, shaped(mesh, roof), shared_folder / "shape.stl")
    lines = [line.split() for line in path.read_text().splitlines()]
    assert {words[1] for words in lines if words[0] == "solid"} == set(names.split())
    triangles = np.array([w[1:] for w in lines if w[0] == "vertex"], dtype=float).reshape(-1, 3, 3)
    assert area_vectors(triangles).sum(axis=0) == pytest.approx(0, abs=1e-12)
    assert np.linalg.det(triangles).sum() / 6 == pytest.approx(volume, rel=1.1e-3)
    host = f"{HOST}boundaries.a = {{ on = 'top', c = 0 }}\n"
    read = Domain(load_case(f"{host}mesh = {{ file = '{path}', spacing = 0.3 }}"), COMM)
    assert read.places.boundaries.keys() == set(names.split())
    assert read.size(None) == pytest.approx(volume, rel=0.02)


def test_a_file_that_cannot_be_written_fails_on_all_ranks(shared_folder):
    with pytest.raises(ThermoflowError, match=r"shape\.msh"):
        written(write_msh, shaped(SQUARE, roof), shared_folder / "missing" / "shape.msh")


@pytest.mark.parametrize("mesh", [SQUARE, f"{SQUARE}, axisymmetric = true", CUBE])
def test_a_new_mesh_keeps_names_corners_and_regions(mesh, shared_folder):
    # Only the upper half is sheared and stretched, and all surfaces stay flat between corners.
    domain = shaped(
        mesh, lambda x, y, *z: ((y - 0.5).clip(0) * 2, (y - 0.5).clip(0), *[0] * len(z))
    )
    new = anew(domain, mesh, shared_folder)
    assert sizes(new) == pytest.approx(sizes(domain), rel=1e-9)
    assert new.centre(["core"]) == pytest.approx(domain.centre(["core"]))
    assert 1 / 1.5 < new.cell_count / (1.5 * domain.cell_count) < 1.5
    assert new.facts.mean_quality > (0.9 if new.dimension == 2 else 0.7)
    still = ["bottom" if domain.radius is None else "axis"]
    assert np.array_equal(vertices(new, still), vertices(domain.rest, still))


@pytest.mark.parametrize("lean", [0, 3], ids=["square", "acute"])
def test_a_name_within_a_flat_face_keeps_its_corners(lean, shared_folder):
    port = "boundaries.port = 'z == 1 and abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25'"
    mesh = f"shape = 'box', cells = 4, {port}"
    domain = shaped(mesh, lambda x, y, z: (0.7 * x + lean * y, 0.2 * y, 0))
    new = anew(domain, mesh, shared_folder)
    assert not new.facts.notes
    assert new.size(["port"]) == pytest.approx(0.25 * 1.7 * 1.2)
    assert len(vertices(new, ["port"])) > 9


@pytest.mark.parametrize(("mesh", "spacing"), [(HOLE, 0.05), (BALL, 0.2)], ids=["2D", "3D"])
def test_a_new_mesh_of_a_stretched_body_has_the_first_sizes(mesh, spacing, shared_folder):
    domain = shaped(mesh, stretch_body)
    new = anew(domain, mesh, shared_folder)
    assert not new.facts.notes
    lengths = [edge_length(corners(own, ["body"])) for own in (domain.rest, domain, new)]
    assert lengths[1].mean() > 1.25 * lengths[0].mean()
    assert lengths[2].mean() == pytest.approx(lengths[0].mean(), rel=0.1)
    assert lengths[2].mean() == pytest.approx(spacing, rel=0.3)
    now, before = (corners(own, None) for own in (domain, domain.rest))
    growths = np.linalg.det(now[:, 1:] - now[:, :1]) / np.linalg.det(before[:, 1:] - before[:, :1])
    assert new.cell_count == pytest.approx(growths.sum(), rel=0.2)
    radius, points = (0.5, 0.7)[new.dimension - 2], vertices(new, ["body"])
    points[:, 0] /= 1.8
    slack = {2: 1e-3, 3: 0.04}[new.dimension]
    assert np.linalg.norm(points, axis=1) == pytest.approx(radius, rel=slack)
    assert np.array_equal(vertices(new, ["wall"]), vertices(domain.rest, ["wall"]))
    if new.dimension == 3:
        assert np.abs(vertices(new, ["floor"])[:, 2]).max() < 1e-14


def test_a_closed_body_gets_new_triangles(shared_folder):
    mesh = BALL.replace("[-2, -2, 0]", "[-2, -2, -2]").replace("floor = 'z == 0', ", "")
    domain = shaped(mesh, stretch_body)
    new = anew(domain, mesh, shared_folder)
    assert not new.facts.notes
    assert 64 - new.size(None) == pytest.approx(64 - domain.size(None), rel=0.03)
    assert len(corners(new, ["body"])) > 1.3 * len(corners(domain, ["body"]))


@pytest.mark.parametrize("mesh", [HOLE, BALL], ids=["2D", "3D"])
def test_sizes_do_not_drift_from_one_new_mesh_to_the_next(mesh, shared_folder):
    first = domain = Domain(source_of(mesh), COMM)
    for _ in range(4):
        still = displacement(domain, lambda *axes: [1e-6 * axes[0]] * len(axes))
        domain = anew(ShapedDomain(domain, still), mesh, shared_folder)
    assert domain.cell_count == pytest.approx(first.cell_count, rel=0.2)


@pytest.mark.parametrize("shape", ["'rectangle', cells = 8", "'box', cells = 4"])
def test_a_new_mesh_gets_the_layers_again(shape, shared_folder):
    mesh = f"shape = {shape}, layers = {{ on = 'top', count = 3, first = 0.004 }}"
    domain = shaped(mesh, lambda x, y, *z: (0, 0.5 * y, *[0] * len(z)))
    assert obstacle(domain.rest, source_of(mesh).case) is None
    new = anew(domain, mesh, shared_folder)
    for on in (None, ["left"]):
        depths = np.unique((1.5 - vertices(new, on)[:, 1]).round(6))
        assert depths[:4] == pytest.approx(0.004 * np.array([0, 1, 2.3, 3.99]))
        assert depths[4] > 0.04


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        ("periodic = 'x'", "periodic"),
        ("diagonal = 'none'", "quadrilaterals"),
        ("size = [1, 0.05]", "thin cells"),
        ("refine = 1, layers.on = 'top'", "mesh.refine"),
    ],
)
def test_a_mesh_that_no_new_one_could_stand_for_says_why(extra, reason):
    source = source_of(f"shape = 'rectangle', cells = 4, {extra}")
    assert reason in obstacle(Domain(source, COMM), source.case)


def test_a_failure_of_the_mesher_reaches_all_ranks():
    domain = shaped(SQUARE, roof)
    case = source_of("shape = 'rectangle', cells = 4, layers = { on = 'top', first = 1e9 }").case
    with pytest.raises(RemeshingError, match="do not fit"):
        remeshed(domain, case)
