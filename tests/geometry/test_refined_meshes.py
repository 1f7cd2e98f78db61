"""`mesh.refine`: cells split on every rank, with the boundary on the true surface."""

import firedrake as fd
import gmsh
import numpy as np
import pytest
from mpi4py import MPI
from shapes import tube, write_shape
from support import load_case, orders

from thermoflow.builder.build import build_domain
from thermoflow.core.errors import CaseError
from thermoflow.core.parallel import on_root
from thermoflow.geometry.arrays import MeshArrays, merge_coincident
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.meshing import mesher
from thermoflow.geometry.plex import save_plex
from thermoflow.geometry.refining import splitting
from thermoflow.geometry.soundness import refuse_bad_cells
from thermoflow.geometry.sources import build_arrays

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD
BARE = """
time.scheme = "steady"
scalars.c = { diffusivity = 1, source = "1 - c" }
"""
DISC = "mesh={shape='parts', spacing=0.5, parts.disc={ball=[0, 0], radius=1}}"
BALL = "mesh={shape='parts', spacing=0.7, parts.ball={ball=[0, 0, 0], radius=1}}"
PIPE = (
    "mesh={shape='parts', spacing=0.6, parts.pipe={cylinder=[[0, 0, 0], [1, 0, 0]], radius=1}}",
    "mesh.boundaries={ends='abs(n[0]) > 0.99'}",
)
# A channel that is periodic along x, around a post of radius 1.
POST = """
Point(1) = {-2, -2, 0, 1}; Point(2) = {2, -2, 0, 1}; Point(3) = {2, 2, 0, 1};
Point(4) = {-2, 2, 0, 1}; Point(5) = {0, 0, 0, 1}; Point(6) = {1, 0, 0, 0.8};
Point(7) = {0, 1, 0, 0.8}; Point(8) = {-1, 0, 0, 0.8}; Point(9) = {0, -1, 0, 0.8};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 8}; Circle(7) = {8, 5, 9}; Circle(8) = {9, 5, 6};
Curve Loop(1) = {1, 2, -3, -4}; Curve Loop(2) = {5:8}; Plane Surface(1) = {1, 2};
Periodic Curve{2} = {4} Translate{4, 0, 0};
Physical Curve("post") = {5:8}; Physical Curve("sides") = {1, 3}; Physical Surface(1) = {1};
"""
# A quarter of a pipe of radius 1, which is periodic along z.
SECTOR = """
Point(1) = {0, 0, 0, 0.6}; Point(2) = {1, 0, 0, 0.6}; Point(3) = {0, 1, 0, 0.6};
Circle(1) = {2, 1, 3}; Line(2) = {3, 1}; Line(3) = {1, 2};
Curve Loop(1) = {1:3}; Plane Surface(1) = {1};
made[] = Extrude{0, 0, 1.5}{Surface{1}; Layers{3};};
Physical Surface("wall") = {made[2]}; Physical Volume(1) = {made[1]};
"""


def domain_of(*sets, refine):
    return Domain(load_case(BARE, *sets, f"mesh.refine={refine}"), COMM)


def vertices_on(domain, name):
    own = domain.points[domain.simplices([name])].reshape(-1, domain.dimension)
    return np.concatenate(COMM.allgather(own))


def radii(points):
    return np.linalg.norm(points, axis=1)


def area_within(ring):
    """That of the polygon with these corners, which lie around the origin."""
    x, y = ring[np.argsort(np.arctan2(ring[:, 1], ring[:, 0])), :2].T
    return (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def assert_no_cell_is_inverted(domain):
    corners = np.concatenate(COMM.allgather(domain.points[domain.simplices(None)]))
    points = corners.reshape(-1, domain.dimension)
    refuse_bad_cells(MeshArrays(points, merge_coincident(points, 1e-12).reshape(corners.shape[:2])))


def cell_centres(domain):
    """All of them, in the order of their numbers."""
    space = fd.FunctionSpace(domain.mesh, "DG", 0)
    numbers, centres = (
        np.concatenate(domain.comm.allgather(own))
        for own in (domain.node_numbers(space), domain.node_coordinates(space))
    )
    return centres[np.argsort(numbers)]


def written(path, write):
    on_root(COMM, lambda: write(path))
    return f"mesh={{file='{path}'}}"


@pytest.mark.parametrize(
    ("sets", "axes", "volume"),
    [((DISC,), [0, 1], np.pi), ((BALL,), [0, 1, 2], 4 * np.pi / 3), (PIPE, [1, 2], np.pi)],
)
def test_a_round_wall_has_its_radius_and_the_volume_converges(sets, axes, volume):
    domains = [domain_of(*sets, refine=times) for times in range(3)]
    coarse, _, fine = domains
    assert radii(vertices_on(fine, "wall")[:, axes]) == pytest.approx(1, abs=1e-12)
    assert orders([volume - domain.size(None) for domain in domains]) == pytest.approx(2, abs=0.1)
    assert fine.facts.cell_count == coarse.cell_count * 4**fine.dimension
    assert COMM.allreduce(fine.own_cell_count) == fine.cell_count
    assert fine.facts.worst_quality > 0.5 * coarse.facts.worst_quality
    assert fine.facts.notes == []


def test_the_sharp_edge_where_two_round_walls_meet_is_on_both():
    cone = "mesh.parts.cone={cylinder=[[1, 0, 0], [2, 0, 0]], radius=[1, 0.8]}"
    domain = domain_of(*PIPE, cone, refine=1)
    wall, ends = vertices_on(domain, "wall"), vertices_on(domain, "ends")
    assert radii(wall[:, 1:]) == pytest.approx(1 - 0.2 * (wall[:, 0] - 1).clip(min=0), abs=1e-12)
    assert set(ends[:, 0].round(13)) == {0, 2}


def test_a_step_file_gives_its_faces_in_the_case_s_unit(mpi_tmp_path):
    def write(path):
        with mesher.session(), mesher.silence():
            occ = gmsh.model.occ
            # The disc parts the box's floor into two faces that lie in one plane.
            box, disc = occ.addBox(-20, -20, 0, 40, 40, 10), occ.addDisk(0, 0, 0, 10, 10)
            occ.fragment([(3, box)], [(2, disc)])
            occ.synchronize()
            gmsh.write(str(path))

    file = written(mpi_tmp_path / "tank.step", write)
    domain = domain_of(file, "mesh.scale=0.1", "mesh.spacing=1.5", refine=2)
    port = min(domain.places.boundaries, key=lambda name: domain.size([name]))
    points = vertices_on(domain, port)
    rim = np.unique(points[np.abs(radii(points) - 1) < 1e-10], axis=0)
    assert len(rim) >= 48
    assert domain.size([port]) == pytest.approx(area_within(rim))
    assert domain.size(None) == pytest.approx(16, rel=1e-12)


def test_a_scan_keeps_its_triangles_and_its_flat_ends(mpi_tmp_path):
    sides = 96
    file = written(mpi_tmp_path / "a.stl", lambda path: write_shape(path, *tube(1, 2, sides, 2)))
    domains = [domain_of(file, "mesh.spacing=1.4", "mesh.scale=2", refine=n) for n in (0, 2)]
    wall = vertices_on(domains[1], "wall")
    from_middle = np.arctan2(wall[:, 2], wall[:, 1]) % (2 * np.pi / sides) - np.pi / sides
    heights = radii(wall[:, 1:]) * np.cos(from_middle)
    assert heights == pytest.approx(2 * np.cos(np.pi / sides), abs=1e-6)
    assert np.ptp(vertices_on(domains[1], "opening_1")[:, 0]) < 1e-6
    errors = [8 * sides * np.sin(2 * np.pi / sides) - domain.size(None) for domain in domains]
    assert 0 < errors[1] < errors[0] / 10


def test_layers_far_thinner_than_the_wall_s_bulge_follow_it():
    hole = "mesh.parts.hole={cylinder=[[0, 0, 0], [1, 0, 0]], radius=0.5, remove=true}"
    layers = "mesh.layers={on='wall', count=2, first=0.002}"
    domain = domain_of(*PIPE, hole, layers, refine=1)
    assert domain.facts.notes == []
    assert set(radii(vertices_on(domain, "wall")[:, 1:]).round(12)) == {0.5, 1}
    assert_no_cell_is_inverted(domain)
    depths = radii(np.concatenate(COMM.allgather(domain.points))[:, 1:]) - 0.5
    assert depths[depths > 1e-9].min() == pytest.approx(0.001, rel=0.3)


def test_vertices_that_would_crush_cells_are_held_back_with_a_note(mpi_tmp_path):
    # Each quarter of the post is one facet, and the true post reaches beyond the channel's sides.
    script = POST.replace(", -2, 0", ", -0.9, 0").replace(", 2, 0", ", 0.9, 0")
    script += "Transfinite Curve{5:8} = 2; Rotate{{0, 0, 1}, {0, 0, 0}, Pi / 4}{Point{6:9};}\n"
    file = written(mpi_tmp_path / "a.geo", lambda path: path.write_text(script))
    domain = domain_of(file, "mesh.periodic=[]", refine=1)
    (note,) = (note for note in domain.facts.notes if "mesh.refine" in note)
    assert "would crush" in note
    post = np.unique(vertices_on(domain, "post"), axis=0)
    assert 2 < area_within(post) < 2.8
    assert domain.size(None) == pytest.approx(7.2 - area_within(post))


@pytest.mark.parametrize("cells", ["", "Recombine Surface{1}; Mesh.MeshSizeFactor = 0.5;"])
def test_a_periodic_script_of_triangles_or_quadrilaterals(mpi_tmp_path, cells):
    file = written(mpi_tmp_path / "a.geo", lambda path: path.write_text(f"{POST}{cells}\n"))
    domains = [domain_of(file, "mesh.periodic='x'", refine=times) for times in range(3)]
    assert domains[2].quadrilateral == bool(cells)
    assert radii(vertices_on(domains[2], "post")) == pytest.approx(1, abs=1e-8)
    errors = [domain.size(None) - (16 - np.pi) for domain in domains]
    assert orders(errors) == pytest.approx(2, abs=0.1)


def test_a_round_wall_runs_through_a_seam(mpi_tmp_path):
    file = written(mpi_tmp_path / "a.geo", lambda path: path.write_text(SECTOR))
    domain = domain_of(file, "mesh.periodic='z'", refine=2)
    assert radii(vertices_on(domain, "wall")[:, :2]) == pytest.approx(1, abs=1e-8)
    assert domain.bounds[:, 2] == pytest.approx([0, 1.5], abs=1e-14)
    assert domain.size(None) == pytest.approx(1.5 * np.pi / 4, rel=0.005)


@pytest.mark.parametrize(
    "shape", ["shape='rectangle', periodic=['x', 'y'], diagonal='none'", "shape='rectangle'"]
)
def test_a_refined_grid_is_the_grid_with_more_cells(shape):
    region = "mesh.regions.near='x < 1 / 3'"
    refined = domain_of(f"mesh={{{shape}, cells=3}}", region, refine=2)
    direct = domain_of(f"mesh={{{shape}, cells=12}}", refine=0)
    assert cell_centres(refined) == pytest.approx(cell_centres(direct), abs=1e-14)
    assert refined.size(["near"]) == pytest.approx(1 / 3)
    assert refined.facts.mean_quality == pytest.approx(direct.facts.mean_quality)


def test_tetrahedra_keep_their_quality_in_a_box_that_is_periodic_all_round():
    box = "mesh={shape='box', cells=3, periodic=['x', 'y', 'z']}"
    coarse, fine = (domain_of(box, refine=times) for times in (0, 2))
    assert fine.size(None) == pytest.approx(1)
    assert fine.facts.worst_quality > 0.8 * coarse.facts.worst_quality


def test_half_a_disc_turned_about_its_axis_becomes_a_ball():
    half = "mesh.parts.below={box=[[-2, -2], [2, 0]], remove=true}"
    domains = [domain_of(DISC, half, "mesh.axisymmetric=true", refine=n) for n in range(3)]
    assert not vertices_on(domains[2], "axis")[:, 1].any()
    errors = [4 * np.pi / 3 - domain.size(None) for domain in domains]
    assert orders(errors) == pytest.approx(2, abs=0.1)


def test_a_displacement_moves_the_fine_vertices():
    sets = "mesh={shape='rectangle', cells=2}", "mesh.displacement=[0, 'sin(9 * x) * (1 - y) / 9']"
    domain = domain_of(*sets, refine=3)
    x, y = vertices_on(domain, "bottom").T
    assert y == pytest.approx(np.sin(9 * x) / 9, abs=1e-14) and len(set(x)) == 17
    assert domain.bounds[0, 1] == y.min()
    with pytest.raises(CaseError, match=r"mesh\.displacement: it turns cells .* inside out"):
        domain_of(sets[0], "mesh.displacement=['sin(2 * pi * x)', 0]", refine=2)


def test_a_saved_mesh_keeps_its_surface_and_its_displacement(mpi_tmp_path):
    source = load_case(BARE, DISC, "parameters.a=2", "mesh.displacement=['(a - 1) * x', 0]")
    file = written(mpi_tmp_path / "a.h5", lambda path: save_plex(build_arrays(source), path))
    coarse = domain_of(file, refine=0)
    for sets, times in (((), 1), (("mesh.refinement=2",), 2)):
        domain = domain_of(file, *sets, refine=1)
        assert domain.cell_count == coarse.cell_count * 4**times
        assert radii(vertices_on(domain, "wall") / [2, 1]) == pytest.approx(1, abs=1e-12)
    assert radii(vertices_on(coarse, "wall") / [2, 1]) == pytest.approx(1, abs=1e-12)


def test_the_fine_mesh_and_its_order_are_those_of_one_rank():
    source = load_case(BARE, *PIPE, "mesh.layers={on='wall', count=1}", "mesh.refine=1")
    shared, alone = Domain(source, COMM), Domain(source, MPI.COMM_SELF)
    assert cell_centres(shared) == pytest.approx(cell_centres(alone), abs=1e-10)
    assert shared.own_cell_count == pytest.approx(shared.cell_count / COMM.size, rel=0.1)


def test_a_mesh_that_is_too_large_is_refused_before_it_is_split(monkeypatch):
    monkeypatch.setattr(splitting, "split", None)
    with pytest.raises(CaseError, match=r"mesh: its .* unknowns"):
        build_domain(load_case(BARE, BALL, "mesh.refine=10"))
