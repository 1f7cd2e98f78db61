"""Means in time, and the indices of the shear on walls."""

import numpy as np
import pytest
from scipy.special import jv
from support import last_quantities, load_case, run
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from thermoflow.core.errors import CaseError

# Without inertia, the shear on the floor is the lid's speed at every moment.
COUETTE = """
mesh = { shape = "rectangle", cells = 3, periodic = "x" }
time = { end = 2, step = 0.01, scheme = "coupled" }
cycle.period = 1
flow = { viscosity = 1, density = 1e-9, model = "stokes" }
parameters.lid = "1 + 2 * cos(2 * pi * t)"

[boundaries]
floor = { on = "bottom", velocity = 0 }
lid = { on = "top", velocity = ["lid", 0] }
"""
# A pipe of radius 1 at a Womersley number of 5, under a force of amplitude 1.
WOMERSLEY = """
time = { end = "4 * 2 * pi", step = "2 * pi / 50", scheme = "coupled", order = 2 }
cycle.period = "2 * pi"
flow = { viscosity = "1 / 25", model = "stokes", force = ["cos(t)", 0] }
boundaries.wall = { on = "top", velocity = 0 }
quantities.washed = { integrand = "tawss / (2 * pi)", on = "top" }
quantities.reversing = { integrand = "osi / (2 * pi)", on = "top" }
mesh = { shape = "rectangle", cells = [3, 16], grading = 3, periodic = "x", axisymmetric = true }
"""
INDICES = [
    f"quantities.{n}={{integrand='{n}', on='bottom'}}" for n in ("tawss", "osi", "rrt", "ecap")
]


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["coupled", "projection"])
def test_a_shear_that_reverses_has_the_indices_of_its_closed_form(scheme):
    tawss = 1 / 3 + 2 * np.sqrt(3) / np.pi
    osi = (1 - 1 / tawss) / 2
    found = last_quantities(COUETTE, f"time.scheme={scheme}", *INDICES)
    assert list(found.values()) == pytest.approx([tawss, osi, 1, osi / tawss], rel=1e-3)


@pytest.mark.parametrize(
    ("sets", "first"),
    [
        ((), 101),
        (("cycle-",), 1),
        (("averages.mean.start=0.5",), 51),
        (("time.scheme=splitting",), 101),
    ],
)
def test_a_mean_covers_the_last_beat_or_the_run_or_what_follows_its_start(sets, first):
    mean = ("averages.mean.value=['t^2 * y', 1, 2]", "quantities.mean_x.integrand=2 * mean[0]")
    expected = np.mean((0.01 * np.arange(first, 201)) ** 2)
    assert last_quantities(COUETTE, *mean, *sets)["mean_x"] == pytest.approx(expected, rel=1e-10)


def test_womersley_flow_has_the_indices_of_its_closed_form():
    root = 1j**1.5 * 5
    amplitude = abs(jv(1, root) / (root * jv(0, root)))
    assert 2 * amplitude == pytest.approx(0.37290, abs=1e-5)
    found = last_quantities(WOMERSLEY)
    assert found["washed"] == pytest.approx(2 / np.pi * amplitude, rel=0.01)
    assert found["reversing"] == pytest.approx(0.5, abs=0.002)


def test_means_and_indices_are_among_the_fields(tmp_path):
    (case := tmp_path / "couette.toml").write_text(COUETTE)
    sets = ("time.step=0.1", "flow.wall_indices=true", "averages.drift.value=velocity")
    run("simulate", case, tmp_path / "run", *sets, "output.report=false")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "run" / "fields" / "fields" / "fields_20.vtu"))
    reader.Update()
    height, arrays = (
        vtk_to_numpy(reader.GetOutput().GetPoints().GetData())[:, 1],
        reader.GetOutput().GetPointData(),
    )
    values = {name: vtk_to_numpy(arrays.GetArray(name)) for name in ("drift", "rrt", "tawss")}
    assert values["drift"][:, 0] == pytest.approx(height, abs=1e-6)
    assert values["rrt"][height < 1e-9] == pytest.approx(1, rel=1e-6)
    assert not values["rrt"][np.abs(height - 0.5) < 0.1].any()
    assert values["tawss"][height < 1e-9] == pytest.approx(1.436, rel=0.02)


def test_a_case_keeps_its_own_meaning_for_their_names_and_then_has_no_means():
    own = ("parameters.tawss=7", "quantities.osi.integrand=tawss", "objective.low.value=osi")
    assert load_case(COUETTE, *own).case.auxiliaries == {}
    assert last_quantities(COUETTE, *own, "time.step=1")["osi"] == pytest.approx(7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["averages.twice.value=2 * tawss"], "averages.twice.value: 'tawss' is a mean itself"),
        (["averages.late={value=1, start=2}"], "averages.late.start: no step comes after it"),
        (["averages.far={value=1, on='roof'}"], "averages.far.on: the mesh has no boundary 'roof'"),
        (["parameters.lid=osi"], "boundaries.lid.velocity: .* cannot be used here"),
        (
            [INDICES[0], "time={scheme='steady'}"],
            "quantities.tawss.integrand: a steady flow cannot",
        ),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(CaseError, match=message):
        load_case(COUETTE, *changes)
