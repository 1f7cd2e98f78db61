"""Whether error bars hold what they promise: over many fits, and in the bundled calibration."""

import math
import tomllib
from itertools import product

import numpy as np
import pytest
from fits import INFLOW, bars_at_start, kinds, velocity_reader
from support import ROOT, make_problem, optimise, results, run

from thermoflow.uncertainty.error_bars import error_bars
from thermoflow.uncertainty.laplace import Laplace

pytestmark = pytest.mark.validation

CALIBRATION = ROOT / "cases" / "measurements" / "windkessel_calibration.toml"
POINTS = np.array([*product([0.1, 0.4, 1.2], [0.15, 0.4, 0.6, 0.85])])
NOISE = 0.02
# Navier-Stokes flow at a Reynolds number of about 15, with a prior on every control.
UNKNOWN = (
    "mesh.cells=[4, 6]",
    "flow={viscosity=0.05, force=['push', 0]}",
    "controls.inflow.deviation=[0.2, 0.1]",
    "controls.push={initial=0.1, deviation=0.05}",
    "controls.suction={initial=0.1, deviation=0.5, logarithmic=true}",
    "uncertainty={whole_up_to=2, samples=0}",
)
# The outlet starts on its periodic orbit, whatever its values.
WINDKESSEL = """
mesh = { shape = "rectangle", cells = 2 }
time = { end = 0.8, step = 0.005, scheme = "coupled", order = 2 }
flow = { model = "stokes", viscosity = 1 }
parameters = { omega = "2 * pi / 0.8", rate = "80 + 120 * cos(omega * t)" }
controls.proximal = { time = "constant", initial = 0.05 }
controls.storage = { time = "constant", initial = 1.5 }
controls.distal = { time = "constant", initial = 1 }
truth = {}
uncertainty = {}

[boundaries]
inlet = { on = "left", velocity = ["6 * rate * y * (1 - y)", 0] }
walls = { on = ["top", "bottom"], velocity = [0, 0] }

[boundaries.outlet]
on = "right"
velocity.resistance = "proximal"
velocity.compliance = "storage"
velocity.distal_resistance = "distal"
velocity.initial_pressure = "distal * (80 + 120 / (1 + (omega * distal * storage)^2))"

[measurements.catheter]
field = "outlet_pressure"
noise = 1
between = [0.01, 0.8]
synthetic = { interval = 0.02 }
"""


def test_a_periodic_windkessel_has_its_closed_form():
    """The values are those of the pressure 80 (R + Rd) + Re(120 Z exp(i w t)), at forty times."""
    _, found = bars_at_start(WINDKESSEL)
    parameters = found.entries["uncertainty"]["parameters"]
    shares = {name: entry["deviation"] / entry["value"] for name, entry in parameters.items()}
    expected = {"proximal": 0.0375, "storage": 0.0224, "distal": 0.00272}
    print(shares)
    assert shares == pytest.approx(expected, rel=0.005)


def test_velocity_says_nothing_of_a_lone_outlet():
    sets = ("time.step=0.2", "measurements.catheter.field=velocity")
    points = "measurements.catheter.synthetic={points=[[0.6, 0.4]], interval=0.2}"
    _, found = bars_at_start(WINDKESSEL, *sets, points)
    assert list(found.entries["deviations"].values()) == [[math.inf]] * 3
    assert kinds(found) == ["unidentifiable"]


def drawn_from_the_priors(controls, random):
    parts = {}
    for control in controls:
        prior = controls.priors[control.name]
        change = prior.root_product(prior.mean, random.normal(size=control.shape))
        logarithmic = prior.logarithmic
        parts[control] = (
            prior.mean * np.exp(change / prior.mean) if logarithmic else prior.mean + change
        )
    return controls.join(parts)


@pytest.mark.timeout(3600)
def test_the_intervals_cover_truths_that_are_drawn_from_the_prior(tmp_path):
    """Of 200 intervals of 95 %, 181 to 197 cover in 99 of 100 trials."""
    random, case, file = np.random.default_rng(0), tmp_path / "fit.toml", tmp_path / "piv.csv"
    before, _, after = INFLOW.read_text().partition("[measurements.piv]")
    table = f'[measurements.piv]\nfile = "piv.csv"\nnoise = {NOISE}\n'
    case.write_text(before + table + after[after.index("[quantities]") :])
    nature = make_problem(INFLOW, *UNKNOWN)
    controls, read = nature.controls, velocity_reader(nature, POINTS)
    middle = np.abs(controls["inflow"].coordinates[:, 1] - 0.5).argmin()

    def at_middle(vector):
        return controls.split(vector)[controls["inflow"]][0, middle, 0]

    covered = dict.fromkeys(["suction", "flow_rate", "inlet_pressure", "inflow"], 0)
    for _ in range(200):
        truth = drawn_from_the_priors(controls, random)
        rows = np.hstack([POINTS, random.normal(read(truth), NOISE)])
        true = nature.quantities.values() | {"suction": truth[-1]}
        np.savetxt(file, rows, delimiter=",", header="x,y,u,v", comments="")
        problem = make_problem(case, *UNKNOWN, second_order=True)
        fit = optimise(problem).control
        found = error_bars(Laplace(problem, fit))
        entry = found.entries["uncertainty"]
        for name, interval in (entry["parameters"] | entry["quantities"]).items():
            if name in covered:
                covered[name] += interval["lower"] < true[name] < interval["upper"]
        covered["inflow"] += abs(at_middle(fit - truth)) < 1.96 * at_middle(found.deviations)
    print(covered)
    assert all(181 <= count <= 197 for count in covered.values()), covered


@pytest.mark.timeout(3600)
def test_the_outlets_of_a_bifurcation_are_recovered_within_their_error_bars(tmp_path):
    found, stored = run("optimize", CALIBRATION, tmp_path), results(tmp_path)
    truths = tomllib.loads(CALIBRATION.read_text())["truth"]["changes"]["controls"]
    assert found["status"] == "converged"
    assert found["warnings"] == []
    assert set(found["deviations"]) == set(truths)
    for name, (deviation,) in found["deviations"].items():
        true = truths[name]["initial"]
        # All seven lie within 2.7 deviations in 95 of 100 trials.
        assert abs(stored[name] - true) < 2.7 * deviation, name
        assert deviation < 0.1 * true, name
