"""Rounded edges, local sizes and wall layers."""

import numpy as np
import pytest
from shapes import tube, write_shape
from support import last_quantities, load_case

from thermoflow.core.errors import CaseError
from thermoflow.geometry.arrays import area_vectors
from thermoflow.geometry.sources import build_arrays

BLOCK = """
time.scheme = "steady"
scalars.heat = { diffusivity = 1, source = "1 - heat" }

[mesh]
shape = "parts"
spacing = 0.25
parts.block.box = [[0, 0, 0], [2, 1, 1]]
boundaries.end = "x < 1e-6"
"""
FLAT = ("mesh.parts.block.box=[[0, 0], [2, 1]]", "mesh.spacing=0.1")
POISEUILLE = """
mesh = { shape = "rectangle", size = [2, 1], cells = [8, 6] }
time.scheme = "steady"
flow = { viscosity = 1, model = "stokes" }
quantities.drag = { integrand = "wall_shear", on = "bottom" }

[boundaries]
walls = { on = ["top", "bottom"], velocity = 0 }
inlet = { on = "left", velocity.flow_rate = 1 }
outlet = { on = "right", velocity.traction = 0 }
"""


def meshed(*sets):
    return build_arrays(load_case(BLOCK, *sets))


def volumes(mesh):
    corners = mesh.points[mesh.cells]
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / [2, 6][corners.shape[2] - 2]


def areas(mesh):
    sizes = np.linalg.norm(area_vectors(mesh.points[mesh.facets]), axis=1)
    return {name: sizes[mask].sum() for name, mask in mesh.boundaries.items()}


def edge_length(mesh, chosen):
    """The mean, over the cells whose centres are chosen by their x."""
    corners = mesh.points[mesh.cells]
    lengths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    return lengths[chosen(corners[..., 0].mean(axis=1))].mean()


@pytest.fixture(params=["parts", "solid", "surface"])
def source(request, tmp_path):
    """The keys for a shape of length 2 along x. Those from files are in millimetres."""
    if request.param == "parts":
        return []
    if request.param == "surface":
        write_shape(path := tmp_path / "tube.stl", *tube(radius=500, length=2000))
    else:
        import gmsh

        from thermoflow.geometry.meshing.mesher import session, silence

        with session(), silence():
            gmsh.model.occ.addCylinder(0, 0, 0, 2000, 0, 0, 500)
            gmsh.model.occ.synchronize()
            gmsh.write(str(path := tmp_path / "tube.step"))
    return ["mesh.shape-", "mesh.parts-", f"mesh.file={path}", "mesh.scale=0.001"]


@pytest.mark.parametrize(
    ("sets", "edges"), [(FLAT, 4), ((*FLAT, "mesh.rounded.a.where=x > 1"), 2), ((), 1)]
)
def test_a_rounded_edge_loses_a_square_less_a_quarter_circle(sets, edges):
    where = () if sets else ("mesh.rounded.a.where=x == 2 and y == 1",)
    mesh = meshed("mesh.rounded.a.radius=0.3", *sets, *where, "mesh.refinement=3")
    assert 2 - volumes(mesh).sum() == pytest.approx(edges * 0.3**2 * (1 - np.pi / 4), rel=0.03)


def test_a_rounded_inner_corner_gains_as_much():
    arm = "mesh.parts.arm.box=[[0, 0], [1, 2]]"
    corner = "mesh.rounded.a={radius=0.3, where='x == 1 and y == 1'}"
    gain = volumes(meshed(*FLAT, arm, corner, "mesh.refinement=3")).sum() - 3
    assert gain == pytest.approx(0.3**2 * (1 - np.pi / 4), rel=0.03)


@pytest.mark.parametrize("place", ["on='end', distance=0.3", "on='tip'"])
def test_cells_are_small_where_asked_and_as_before_far_away(source, place):
    plain = meshed(*source)
    mesh = meshed(*source, "mesh.regions.tip=x < 0.3", f"mesh.sizes.fine={{{place}, spacing=0.1}}")
    usual = edge_length(plain, lambda x: x > 1.4)
    assert edge_length(mesh, lambda x: x < 0.25) == pytest.approx(0.115, rel=0.15)
    assert edge_length(mesh, lambda x: x > 1.4) == pytest.approx(usual, rel=0.15)
    assert volumes(mesh).sum() == pytest.approx(volumes(plain).sum(), rel=0.03)


def test_layers_leave_the_shape_and_its_names_as_they_were(source):
    plain = meshed(*source, "mesh.regions.tip=x < 0.5")
    mesh = meshed(*source, "mesh.regions.tip=x < 0.5", "mesh.layers={on='wall', count=2}")
    assert volumes(mesh).sum() == pytest.approx(volumes(plain).sum(), rel=1e-9)
    assert areas(mesh) == pytest.approx(areas(plain), rel=1e-9)
    assert len(mesh.cells) == len(plain.cells) + 2 * 3 * plain.boundaries["wall"].sum()
    assert len(mesh.regions["tip"]) == len(mesh.cells)
    assert mesh.notes == plain.notes


@pytest.mark.parametrize("sets", [(), FLAT])
def test_layers_have_the_thickness_asked_for(sets):
    layers = "mesh.layers={on='floor', count=3, first=0.01, growth=2}"
    mesh = meshed(*sets, "mesh.boundaries.floor=y == 0", layers, "mesh.refinement=1.25")
    heights = np.unique(mesh.points[:, 1].round(9))
    assert 1.25 * heights[:4] == pytest.approx([0, 0.01, 0.03, 0.07])


def test_layers_end_in_the_middle_of_a_flat_side():
    mesh = meshed("mesh.boundaries.patch=y == 0 and x < 1", "mesh.layers.on=patch")
    assert volumes(mesh).sum() == pytest.approx(2, rel=1e-9)
    assert sum(areas(mesh).values()) == pytest.approx(10, rel=1e-9)


@pytest.mark.mpi
def test_poiseuille_flow_is_exact_on_layers():
    found = last_quantities(POISEUILLE, "mesh.layers.on=['top', 'bottom']")
    assert found["drag"] == pytest.approx(6 * 2, rel=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("mesh.rounded.a.radius=0.7", "mesh.rounded.a: those edges cannot be rounded so"),
        ("mesh.rounded.a={radius=0.1, where='x > 5'}", "mesh.rounded.a: no sharp edge"),
        ("mesh.rounded.a={radius=0.1, where='x'}", "mesh.rounded.a.where: expected a condition"),
        ("mesh.sizes.a={on='edn', spacing=0.1}", "mesh.sizes.a.on: the mesh has no place 'edn'"),
        ("mesh.sizes.a={on='wall', spacing=1e-4}", "mesh.sizes: they ask for about"),
        ("mesh.layers.on=roof", "mesh.layers.on: the mesh has no boundary 'roof'"),
        ("mesh.layers={on='wall', first=1e4}", "mesh.layers: they do not fit near"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(CaseError, match=message):
        meshed(change)
