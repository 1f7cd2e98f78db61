"""Heat that passes between solids and fluids, against closed forms and a benchmark."""

import numpy as np
import pytest
from support import CASES, QUIET, ROOT, last_quantities, orders, results, run

pytestmark = pytest.mark.validation

WALL = ROOT / "cases" / "solids" / "conducting_wall.toml"
BLOCK = WALL.with_name("cooled_block.toml")
CONDUCTIVITIES = (1, 5, 10)
# The heat flows in the problem of Kaminski and Prakash (1986), from an independent code.
NUSSELT = {1e3: (0.867, 1.017, 1.040), 1e5: (2.080, 3.404, 3.703), 1e6: (2.849, 5.847, 6.755)}


@pytest.mark.parametrize("conductivity", [0.1, 5, 1000])
def test_the_conjugate_channel(conductivity):
    case = (CASES / "conjugate_channel.toml", f"parameters.conductivity={conductivity}")
    found = [last_quantities(*case, f"mesh.refinement={finer}") for finer in (1, 2, 4, 8)]
    errors = np.sqrt([own["squared_error"] for own in found])
    print(f"\nK {conductivity}: errors {errors}, orders {orders(errors)}, {found[-1]}")
    assert orders(errors) == pytest.approx(3, abs=0.15)
    assert found[-1]["excess"] == pytest.approx(13 / 35, rel=1e-6)
    assert found[-1]["heat_flow"] == pytest.approx(1, rel=1e-5)


def test_two_half_spaces_in_contact():
    """Each has the effusivity sqrt(k C), and here a diffusivity k / C of its own."""
    metal, other = np.sqrt(12 * 3), np.sqrt(0.5 * 0.5)
    contact = (100 * metal + 20 * other) / (metal + other)
    flow = metal * (100 - contact) / np.sqrt(np.pi * 0.01)
    case = (CASES / "contact.toml", "scalars.temperature.diffusivity=where(metal, 12, 0.5)")
    found = [
        last_quantities(*case, f"mesh.cells=[{32 * finer}, 1]", f"time.step={2.5e-4 / finer}")
        for finer in (1, 2, 4)
    ]
    errors = np.abs([[own["contact"] / contact - 1, own["flow"] / flow - 1] for own in found])
    print(f"\n{contact}, {flow}: {found[-1]}, errors {errors.tolist()}")
    assert errors[-1, 0] < 1e-6 and errors[-1, 1] < 1e-4
    assert (orders(errors[:, 1]) > 1.8).all()


@pytest.mark.parametrize("grashof", NUSSELT)
@pytest.mark.parametrize("column", range(3), ids=[f"k={k}" for k in CONDUCTIVITIES])
def test_the_table_of_kaminski_and_prakash(grashof, column):
    sets = (f"parameters.grashof={grashof}", f"parameters.conductivity={CONDUCTIVITIES[column]}")
    found = [last_quantities(WALL, *sets, f"mesh.spacing={h}") for h in (0.08, 0.04, 0.02)]
    coarse, middle, fine = (own["nusselt"] for own in found)
    print(f"\nGr {grashof:g}, k {CONDUCTIVITIES[column]}: {coarse:.5f} {middle:.5f} {fine:.5f}")
    print(f"in {found[-1]['heat_in'] / fine - 1:.1e}, out {found[-1]['heat_out'] / fine - 1:.1e}")
    assert fine == pytest.approx(NUSSELT[grashof][column], rel=5e-3)
    assert middle == pytest.approx(fine, rel=5e-4)
    assert found[-1]["heat_in"] == pytest.approx(fine, rel=1e-8)
    assert found[-1]["heat_out"] == pytest.approx(fine, rel=1e-5)


def test_a_speed_that_varies_cools_the_block_with_far_less_work(tmp_path):
    best = run("optimize", BLOCK, tmp_path / "best", *QUIET)
    even = run("optimize", BLOCK, tmp_path / "even", *QUIET, "controls.speed.time=constant")
    finer = (*QUIET, "mesh.refinement=2", "time.step=0.05")
    checks = [
        run("simulate", BLOCK, tmp_path / f"finer_{name}", *finer, control=tmp_path / name)
        for name in ("best", "even")
    ]
    for name, found, check in zip(("best", "even"), (best, even), checks, strict=True):
        speeds = results(tmp_path / name)["speed"].values
        print(f"\n{name}: speed up to {speeds.max():.4g}, {found['iterations']} iterations")
        print(*((own["terms"]["work"], own["totals"]) for own in (found, check)))
        assert found["status"] == "converged" and found["constraints_met"]
        assert found["warnings"] == []
        assert check["terms"]["work"] == pytest.approx(found["terms"]["work"], rel=0.02)
        assert check["totals"]["peak_temperature"] - 20 == pytest.approx(25, rel=0.01)
    assert best["terms"]["work"] < 0.5 * even["terms"]["work"]
