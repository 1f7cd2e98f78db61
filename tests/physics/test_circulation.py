"""The bundled closed circulation, without its pump and with a small one."""

import tomllib

import numpy as np
import pytest
from support import CASES, ROOT, series

from thermoflow.builder.build import build_problem
from thermoflow.case.loader import from_table

BUNDLED = tomllib.loads((ROOT / "cases" / "heart" / "assisted_circulation.toml").read_text())


def circulation(host, **parameters):
    """The series of the bundled states, in another case."""
    parameters = BUNDLED["parameters"] | parameters
    names = list(parameters)
    own = ["period", "mmHg", "mL", *names[names.index("contractility") :]]
    table = host | {"parameters": {name: parameters[name] for name in own}}
    table["states"] = {name: s for name, s in BUNDLED["states"].items() if name != "gauge_mmHg"}
    table["quantities"]["blood_volume"] = BUNDLED["quantities"]["blood_volume"]
    return series(build_problem(from_table(table, CASES / "inline.toml")))


def test_alone_it_has_the_stroke_and_pressures_of_its_publication_and_keeps_its_volume():
    """Regazzoni's model, with diodes that are rounded off within 0.1 mmHg."""
    host = {
        "mesh": {"shape": "rectangle", "cells": 2},
        "time": {"end": 0.8, "step": 0.002, "scheme": "projection"},
        "cycle": {"period": 0.8, "beats": 6},
        "scalars": {"nothing": {"diffusivity": 1, "degree": 1}},
        "quantities": {"volume": {"value": 0}},
    }
    found = circulation(host, contractility=1, drawn=0, delivered=0)
    assert np.ptp(found["v_lv"]) == pytest.approx(69.9, abs=0.3)
    assert [found["p_aorta"].max(), found["p_aorta"].min()] == pytest.approx([118.9, 79.9], abs=0.5)
    assert found["blood_volume"] == pytest.approx(1617.88, abs=0.01)
    assert np.ptp(found["blood_volume"]) < 1e-8


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["projection", "coupled"])
def test_with_a_pump_in_it_the_two_keep_their_volume(scheme):
    """The pump is a plane one, whose flows count for a depth of 1 m."""
    stroke = "0.02 * sin(pi * t / 0.8)^2 * (1 - ((x - 0.006) / 0.002)^2)"
    valve = {"normal": [1, 0], "thickness": 0.003}
    host = {
        "mesh": {"shape": "rectangle", "size": [0.012, 0.004], "cells": [12, 3]},
        "time": {"end": 0.8, "step": 0.01, "scheme": scheme, "order": 2},
        "cycle": {"period": 0.8},
        "flow": {"density": 1056, "viscosity": 0.0035, "elements": "equal_order"},
        "valves": {"first": valve | {"at": [0.002, 0.002]}, "last": valve | {"at": [0.01, 0.002]}},
        "boundaries": {
            "walls": {"on": ["top", "bottom"], "velocity": 0},
            "floor": {"on": "floor", "velocity": {"displacement": [0, f"0.1 * {stroke}"]}},
            "inlet": BUNDLED["boundaries"]["ventricle"] | {"on": "left"},
            "outlet": BUNDLED["boundaries"]["aorta"] | {"on": "right"},
        },
        "quantities": {
            "volume": {"integrand": 1},
            "flow_in": {"integrand": "-outflow", "on": "left"},
            "flow_out": {"integrand": "outflow", "on": "right"},
        },
    }
    host["mesh"]["boundaries"] = {"floor": "y == 0 and abs(x - 0.006) < 0.002"}
    found = circulation(host)
    assert np.ptp(found["volume"]) > 4e-6
    assert np.ptp(found["blood_volume"]) < 1e-5
