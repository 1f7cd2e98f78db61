"""What pictures keep of a mesh: its outlines, its edges and a coarse copy of its walls."""

import numpy as np
import pytest
from mpi4py import MPI
from support import CASES, PINWHEEL, SMALL, load_case, make_problem

from thermoflow.geometry.domain import Domain
from thermoflow.record.outlines import coarse_surface, section
from thermoflow.record.recorder import Recorder

pytestmark = pytest.mark.mpi

COMM = MPI.COMM_WORLD


def section_of(mesh, normal=2, position=0.0):
    domain = Domain(load_case(CASES / "tank.toml", f"mesh={mesh}"), COMM)
    return section.MeshSection(domain, normal, position)


def area_and_length(segments):
    return np.linalg.det(segments).sum() / 2, np.linalg.norm(
        np.diff(segments, axis=1), axis=2
    ).sum()


@pytest.mark.parametrize(
    ("mesh", "plane"),
    [
        ("{shape='rectangle', size=[2, 1], cells=5}", ()),
        ("{shape='rectangle', size=[2, 1], cells=5, diagonal='none'}", ()),
        ("{shape='rectangle', size=[2, 1], cells=5, periodic=['x']}", ()),
        ("{shape='box', size=[2, 3, 1], cells=3}", (1, 1.3)),
        ("{shape='box', size=[2, 3, 1], cells=3}", (1, 1.0)),
        ("{shape='box', size=[2, 3, 1], cells=3}", (1, 3.0)),
    ],
    ids=["triangles", "squares", "periodic", "through cells", "along faces", "along a wall"],
)
def test_an_outline_has_no_edge_between_cells_or_ranks(mesh, plane):
    assert area_and_length(section_of(mesh, *plane).outline()) == pytest.approx((2, 6))


def test_a_hole_is_outlined_the_other_way_round():
    parts = "all.box=[[-2, -2], [2, 2]], hole={ball=[0, 0], radius=1, remove=true}"
    outline = section_of(f"{{shape='parts', spacing=0.3, parts={{{parts}}}}}").outline()
    on_hole = outline[np.abs(outline).max(axis=(1, 2)) < 1.5]
    assert np.linalg.norm(on_hole, axis=2) == pytest.approx(1, abs=1e-3)
    assert area_and_length(on_hole) == pytest.approx((-np.pi, 2 * np.pi), rel=0.02)


def test_a_fine_mesh_gives_only_the_edges_near_a_point(monkeypatch):
    cut, point = section_of("{shape='rectangle', cells=20}"), np.array([0.5, 0.0])
    assert len(cut.edges(point)) == 2 * 20 * 21 + 20**2
    monkeypatch.setattr(section, "MOST_DRAWN_CELLS", 100)
    near = cut.edges(point)
    assert 75 < len(near) < 200 and np.abs(near - point).max() < 0.3


def test_a_fine_surface_is_coarsened_on_each_rank_and_keeps_its_shape(monkeypatch):
    """A torus of 40,000 triangles, of which each rank has its share."""
    around, across = np.indices((200, 100))
    radius = 2 + np.cos(2 * np.pi * across / 100)
    x, y = (radius * part(2 * np.pi * around / 200) for part in (np.cos, np.sin))
    points = np.stack([x, y, np.sin(2 * np.pi * across / 100)], axis=-1).reshape(-1, 3)
    numbers = 100 * around + across
    a, b, c, d = (np.roll(numbers, k, (0, 1)).ravel() for k in ((0, 0), (1, 0), (1, 1), (0, 1)))
    facets = np.concatenate([np.column_stack([a, b, c]), np.column_stack([a, c, d])])
    monkeypatch.setattr(coarse_surface, "MOST_TRIANGLES", 3000)
    shared = coarse_surface.CoarseSurface(COMM, points, facets[COMM.rank :: COMM.size])
    alone = coarse_surface.CoarseSurface(MPI.COMM_SELF, points, facets)
    assert np.array_equal(shared.triangles, alone.triangles)
    assert 1500 < len(shared.triangles) <= 3000
    corners = shared.means(points)[shared.triangles]
    x, y, z = corners.T
    assert np.hypot(np.hypot(x, y) - 2, z) == pytest.approx(1, abs=0.02)
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
    assert np.linalg.norm(areas, axis=1).sum() == pytest.approx(8 * np.pi**2, rel=0.03)


def test_a_recorder_that_takes_over_gives_the_same_pictures_and_film():
    problem = make_problem(PINWHEEL, *SMALL, "controls.heat_flux.initial=x")
    whole, resumed = Recorder(problem), None
    for step, _ in problem.simulate(problem.controls.initial):
        whole.record(step)
        if resumed:
            resumed.record(step)
        if step == 2:
            resumed = Recorder(problem, {name: v.copy() for name, v in whole.arrays.items()})
    assert whole.film().times.tolist() == [0.25, 0.5, 0.75, 1]
    finished = Recorder(problem, whole.arrays)
    for shown in (Recorder.film, lambda recorder: recorder.pictures("")):
        (expected,) = shown(whole).slices
        assert list(expected.fields) == ["velocity", "temperature", "pressure"]
        for (found,) in (shown(resumed).slices, shown(finished).slices):
            np.testing.assert_equal(found.fields, expected.fields)
            np.testing.assert_equal(found.targets, expected.targets)
            np.testing.assert_equal(vars(found.lines), vars(expected.lines))
