"""The bundled stenosis: a fit to its scan, beside what differentiating the voxels gives."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from support import ROOT, results, run

pytestmark = pytest.mark.validation

STENOSIS = ROOT / "cases" / "measurements" / "stenosis_mri.toml"
RADIUS, VOXEL, VENC, DENSITY, VISCOSITY = 0.008, 0.002, 0.1, 1060, 0.0035
ENTRY, EXIT = -3 * RADIUS, 5 * RADIUS
# The voxels' centres, with a layer of still tissue around the vessel.
ALONG = np.arange(ENTRY + VOXEL / 2, EXIT, VOXEL)
ACROSS = np.arange(-RADIUS - VOXEL / 2, RADIUS + VOXEL, VOXEL)


def scan(stored):
    """The velocity over (x, y, z, component), with the jet's aliasing undone; and its share."""
    values = stored["measured_scan"].values.copy()
    aliased = values[:, 0] < -VENC / 2
    values[aliased, 0] += 2 * VENC
    corner = [ALONG[0], ACROSS[0], ACROSS[0]]
    indices = ((stored["measured_scan_position"].values - corner) / VOXEL).round().astype(int)
    velocity = np.zeros((len(ALONG), len(ACROSS), len(ACROSS), 3))
    velocity[tuple(indices.T)] = values
    return velocity, aliased.mean()


def gradient(values):
    return np.stack(np.gradient(values, VOXEL, axis=(0, 1, 2)), axis=-1)


def interpolated(values, points):
    grid = (ALONG, ACROSS, ACROSS)
    return RegularGridInterpolator(grid, values, bounds_error=False, fill_value=None)(points)


def drop_along_the_axis(velocity):
    """The integral of the momentum equation's terms, each by central differences."""
    slopes = gradient(velocity[..., 0])
    force = VISCOSITY * np.trace(gradient(slopes), axis1=-2, axis2=-1)
    force -= DENSITY * (velocity * slopes).sum(axis=-1)
    return -VOXEL * interpolated(force, np.c_[ALONG, 0 * ALONG, 0 * ALONG]).sum()


def wall():
    """Points on the true wall, their inward normals, and their shares of its area."""
    x, angle = np.meshgrid(np.linspace(ALONG[0], ALONG[-1], 200), np.arange(48) * np.pi / 24)
    phase = np.pi * np.clip(x / (2 * RADIUS), -1, 1)
    radius = RADIUS * (1 - 0.35 * (1 + np.cos(phase)) / 2)
    slope = 0.35 * np.pi / 4 * np.sin(phase)
    points = np.stack([x, radius * np.cos(angle), radius * np.sin(angle)], axis=-1)
    normals = np.stack([slope, -np.cos(angle), -np.sin(angle)], axis=-1)
    stretch = np.hypot(1, slope)
    return points, normals / stretch[..., None], radius * stretch / (radius * stretch).sum()


def mean_wall_shears(velocity):
    """From the voxels' gradient at the wall; and from the speed one voxel inside it."""
    points, normals, shares = wall()
    at_wall = np.einsum("...ij,...j", interpolated(gradient(velocity), points), normals)
    one_sided = interpolated(velocity, points + VOXEL * normals) / VOXEL
    means = []
    for rate in (at_wall, one_sided):
        tangential = rate - (rate * normals).sum(axis=-1, keepdims=True) * normals
        means.append(VISCOSITY * (shares * np.linalg.norm(tangential, axis=-1)).sum())
    return means


def test_a_scan_of_eight_voxels_across_gives_pressure_and_shear_within_their_bands(tmp_path):
    found = run("optimize", STENOSIS, tmp_path)
    true, bands = found["true_quantities"], found["uncertainty"]["quantities"]
    velocity, aliased = scan(results(tmp_path))
    print(f"\n{aliased:.1%} of the voxels are aliased; {found['measurements']}")
    for name in ("pressure_drop", "mean_wall_shear", "flow_rate"):
        print(f"{name}: true {true[name]:.4g}, fitted {bands[name]}")
    shears = mean_wall_shears(velocity)
    print(f"By differences: a drop of {drop_along_the_axis(velocity):.3g}, shears of {shears}")

    assert found["status"] == "converged" and aliased > 0.02
    assert "misfit_disagrees" not in [warning["kind"] for warning in found["warnings"]]
    for name, limit in (("pressure_drop", 0.10), ("mean_wall_shear", 0.15)):
        assert bands[name]["value"] == pytest.approx(true[name], rel=limit)
        assert bands[name]["lower"] < true[name] < bands[name]["upper"]
    errors = np.abs(
        np.subtract([bands["mean_wall_shear"]["value"], *shears], true["mean_wall_shear"])
    )
    assert errors.argmin() == 0
