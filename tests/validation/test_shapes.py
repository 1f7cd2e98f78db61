"""The best shapes that are known, and what a pump gains by its shape."""

import numpy as np
import pytest
from support import QUIET, ROOT, results, run

pytestmark = pytest.mark.validation

SHAPES = ROOT / "cases" / "shape"
# A quarter of the sphere and its container, between two symmetry planes.
QUARTER = (
    "mesh.axisymmetric=false",
    "mesh.parts.container.ball=[0, 0, 0]",
    "mesh.parts.body.ball=[0, 0, 0]",
    "mesh.parts.below.box=[['-2 * R', '-2 * R', '-2 * R'], ['2 * R', 0, '2 * R']]",
    "mesh.parts.behind={box=[['-2 * R', '-2 * R', '-2 * R'], ['2 * R', '2 * R', 0]], remove=true}",
    "mesh.boundaries={mirrors='y == 0 or z == 0', body='x^2 + y^2 + z^2 < 4', far='y > 0'}",
    "mesh.spacing=25",
    "boundaries.far.velocity=[1, 0, 0]",
    "boundaries.mirrors={on='mirrors', velocity.slip=true}",
    "quantities.drag.integrand='4 * shear_strain'",
    *("parameters.h=0.15", "solver.preset=direct"),
)


def slenderness(folder):
    """The body's length over its width. It is centred on the origin."""
    stored = results(folder)
    x, y = (stored[f"shape_{axis}"] + stored["shape"][:, k] for k, axis in enumerate("xy"))
    return (np.ptp(x.values) / (2 * np.abs(y).max())).item()


@pytest.mark.parametrize(
    ("case", "radius", "ratio"),
    [("least_drag", 0.95426, 2.11), ("least_drag_plane", 0.88876, 2.48)],
)
def test_the_body_of_least_stokes_drag(case, radius, ratio, tmp_path):
    """Bourot (1974) about an axis, and Richardson (1995) in the plane."""
    found = {}
    for factor in (1, 2, 4):
        sets, folder = (
            (*QUIET, "parameters.h=0.1", f"mesh.refinement={factor}"),
            tmp_path / f"{factor}",
        )
        found[factor] = own = run("optimize", SHAPES / f"{case}.toml", folder, *sets)
        print(factor, own["unknowns"], own["iterations"], own["initial_objective"], own["terms"])
        assert own["status"] == "converged"
    print(slenderness(folder))
    assert found[4]["initial_objective"] == pytest.approx(1, abs=5e-4)
    assert found[4]["terms"]["radius"] == pytest.approx(radius, abs=5e-4)
    assert slenderness(folder) == pytest.approx(ratio, rel=0.03)
    assert found[4]["iterations"] <= found[1]["iterations"] + 3


@pytest.mark.parametrize("sets", [(), ("shape.lattice=[6, 4, 4]",)], ids=["vertices", "lattice"])
def test_that_body_is_found_in_3d_too(sets, tmp_path):
    """The facets are coarse, so the gain over the faceted sphere is what is compared."""
    found = run("optimize", SHAPES / "least_drag.toml", tmp_path, *QUIET, *QUARTER, *sets, ranks=2)
    gain = found["terms"]["radius"] / found["initial_objective"]
    print(found["unknowns"], found["iterations"], found["initial_objective"], gain)
    assert found["status"] == "converged"
    assert gain == pytest.approx(0.95426, abs=1e-3)


def test_the_s_bend(tmp_path):
    """Paganini and Wechsung (2021) go from 0.43908 to 0.32490, with a penalty on the mesh."""
    found = []
    for size in (0.2, 0.1, 0.05):
        sets = (*QUIET, f"mesh.spacing={size}")
        found.append(own := run("optimize", SHAPES / "pipe.toml", tmp_path / str(size), *sets))
        print(size, own["unknowns"], own["iterations"], own["initial_objective"], own["terms"])
        assert own["status"] == "converged"
        assert own["initial_objective"] == pytest.approx(0.43908, abs=2e-4)
        assert own["objective"] <= 0.33
    assert found[-1]["iterations"] <= 1.25 * found[0]["iterations"]


def assert_shape_gains(both, stroke, volume_tolerance):
    for found in (both, stroke):
        print(found["unknowns"], found["beats"], found["totals"], found["quantities"])
    volumes = [found["quantities"]["volume"] for found in (both, stroke)]
    assert volumes[0] == pytest.approx(volumes[1], rel=volume_tolerance)
    assert both["totals"]["stroke"] == pytest.approx(stroke["totals"]["stroke"], rel=1e-3)
    assert both["totals"]["haemolysis_percent"] < stroke["totals"]["haemolysis_percent"]


@pytest.mark.parametrize(
    ("name", "file", "finer_meshes"),
    [
        ("pump_chamber_2d", "shape.msh", [("mesh.refinement=2", "parameters.steps=60")]),
        (
            "pump_chamber",
            "shape.stl",
            [("mesh.spacing=0.0065",), ("mesh.spacing=0.005", "cycle.beats=8")],
        ),
    ],
    ids=["2D", "3D"],
)
def test_a_pumps_shape_gains_over_its_best_stroke(name, file, finer_meshes, tmp_path):
    """Both chambers are meshed anew from their files. From an STL, that changes their volumes."""
    case = SHAPES / f"{name}.toml"
    both = run("optimize", case, tmp_path / "both", *QUIET)
    stroke = run("optimize", case, tmp_path / "stroke", *QUIET, "shape-")
    assert both["constraints_met"] and stroke["constraints_met"]
    assert_shape_gains(both, stroke, volume_tolerance=1e-9)
    run("simulate", case, tmp_path / "first", *QUIET, "cycle.beats=1")
    for level, sets in enumerate(finer_meshes):
        finer = []
        for optimum, chamber in (("both", "both"), ("stroke", "first")):
            own = (*QUIET, "shape-", f"mesh={{file='{tmp_path / chamber / file}'}}", *sets)
            folder = tmp_path / f"{optimum}_{level}"
            finer.append(run("simulate", case, folder, *own, control=tmp_path / optimum))
        assert_shape_gains(*finer, volume_tolerance=0.01)
