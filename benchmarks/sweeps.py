"""What a coarse start and a control's scale save an optimisation. It takes about 5 minutes."""

import contextlib
import io
import tempfile
from typing import Any

from pinwheel import CASE

import thermoflow

PINWHEEL = thermoflow.load_case(CASE)
PUMP = thermoflow.load_case(CASE.parents[1] / "heart" / "pump_3d.toml")


def optimise(name: str, case: thermoflow.Case, changes: dict[str, Any]) -> None:
    case = case.changed(changes | {"output": {"report": False, "fields": False}})
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        found = case.optimize(folder).summary
    counts = [each["iterations"] for each in found.get("solves", [found])]
    sweeps = found["sweeps"]["forward"] + found["sweeps"]["adjoint"]
    seconds = found["seconds"]["forward"] + found["seconds"]["adjoint"]
    print(
        f"{name:<28} iterations {counts}, {sweeps} sweeps in {seconds:.0f} s, "
        f"J = {found['objective']:.5g} ({found['status']})",
        flush=True,
    )


def coarse_to_fine(name: str, case: thermoflow.Case, stages: list[dict[str, Any]]) -> None:
    optimise(f"{name}, cold", case, {})
    continuation = {"stages": stages, "carry_tolerance": True}
    optimise(f"{name}, coarse to fine", case, {"continuation": continuation})


def scales() -> None:
    """The right wall's flux is in a unit a thousand times smaller than the left's."""
    case = PINWHEEL.changed(
        {
            "mesh.cells": 12,
            "time.step": 1 / 16,
            "boundaries.heaters.on": "left",
            "controls.heat_flux.on": "left",
            "boundaries.other": {"on": "right", "temperature": {"flux": "other_flux / 1000"}},
            "controls.other_flux": {"on": "right", "penalty": 5e-11},
        }
    )
    optimise("unlike units", case, {})
    optimise("unlike units, with a scale", case, {"controls.other_flux.scale": 1000})


if __name__ == "__main__":
    levels = [{"mesh.cells": cells, "time.step": 1 / (2 * cells)} for cells in (8, 16)]
    coarse_to_fine("pinwheel", PINWHEEL, levels)
    pump = PUMP.changed({"mesh.spacing": 0.08})
    coarse_to_fine("3D pump", pump, [{"mesh.spacing": 0.16}])
    scales()
