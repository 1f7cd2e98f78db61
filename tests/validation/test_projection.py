"""The projection scheme and the closures, against exact flows and community benchmarks."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp
from support import CASES, ROOT, last_quantities, make_problem, orders, series

pytestmark = pytest.mark.validation
ELEMENTS = ["equal_order", "taylor_hood"]


@pytest.mark.parametrize("elements", ELEMENTS)
def test_the_moving_vortex_converges_at_second_order(elements):
    errors = []
    for cells in (16, 32, 64):
        sets = (f"parameters.cells={cells}", f"flow.elements={elements}")
        found = last_quantities(CASES / "moving_vortex.toml", *sets)
        errors.append([found["velocity_error"], found["pressure_error"]])
    print(f"\nmoving vortex, {elements}: errors {errors[-1]}, orders {orders(errors).round(2)}")
    assert orders(errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    ("elements", "meshes", "least"),
    [
        ("equal_order", {8: 20, 16: 40, 32: 80}, [1.85, 0.95, 0.95]),
        ("taylor_hood", {3: 20, 6: 60, 12: 180}, [2.85, 1.9, 1.9]),
    ],
)
def test_ethier_steinman_flow_converges_at_the_elements_order(elements, meshes, least):
    """Each mesh has so many steps that the error in time falls as fast as that in space."""
    names, errors = ("velocity_error", "gradient_error", "pressure_error"), []
    for cells, steps in meshes.items():
        time = f"time={{scheme='projection', end=0.1, step={0.1 / steps}}}"
        sets = (f"mesh.cells={cells}", time, f"flow.elements={elements}", "solver.tolerance=1e-8")
        found = last_quantities(CASES / "ethier_steinman.toml", *sets)
        errors.append(np.sqrt([found[name] for name in names]))
    print(f"\nEthier-Steinman, {elements}: errors {errors[-1]}, orders {orders(errors).round(2)}")
    assert (orders(errors)[-1] >= least).all()


# Cells and steps. At a wall, the correction makes the shear err by the step squared over the cell's
# size, which quadratic elements are accurate enough to show. So their steps shrink faster.
PIPE_MESHES = {
    "equal_order": {16: 400, 32: 800, 64: 1600},
    "taylor_hood": {6: 320, 12: 1000, 24: 3300},
}


def similarity_solution(squeeze):
    """F'(0) and F''(1) of Uchida and Aoki (1977), from their equation in m = (r / a)^2:

    m F''' + F'' - (S / 2) (F' + m F'' + F'^2 - F F'') = constant
    """
    start = 1e-5

    def rest(m, f, constant):
        return constant - f[2] + squeeze / 2 * (f[1] + m * f[2] + f[1] ** 2 - f[0] * f[2])

    def slopes(m, f, constant):
        return np.array([f[1], f[2], rest(m, f, constant[0]) / m])

    def ends(axis, wall, constant):
        return [axis[0] - start * axis[1], rest(start, axis, constant[0]), wall[0] - 1, wall[1]]

    m = np.linspace(start, 1, 400)
    found = solve_bvp(
        slopes, ends, m, [2 * m - m**2, 2 - 2 * m, -2 + 0 * m], [-5.0], tol=1e-6, max_nodes=10**5
    )
    return found.y[1, 0], found.y[2, -1]


@pytest.mark.parametrize("elements", ELEMENTS)
@pytest.mark.parametrize(
    ("squeeze", "exact"), [(1, (1.793009, -2.422822)), (10, (1.338451, -4.369069))]
)
def test_the_contracting_pipe_takes_its_similarity_profile(squeeze, exact, elements):
    assert similarity_solution(squeeze) == pytest.approx(exact, rel=1e-4)
    errors = []
    for cells, steps in PIPE_MESHES[elements].items():
        sets = (f"parameters.S={squeeze}", f"parameters.cells={cells}", f"flow.elements={elements}")
        sets += (f"parameters.steps={steps}",)
        found = last_quantities(CASES / "contracting_pipe.toml", *sets)
        errors.append(np.divide([found["on_axis"], found["at_wall"]], exact) - 1)
    print(f"\npipe at S = {squeeze}, {elements}: F'(0) and F''(1) err by {np.round(errors, 5)}")
    # The shear of linear elements is constant in a cell, and so of first order.
    assert (np.abs(errors[-1]) < [0.002, 0.05 if elements == "equal_order" else 0.005]).all()


def test_steady_flow_past_a_cylinder_in_three_dimensions():
    """Schaefer and Turek's 3D-1Z, with the reference values of featflow.de."""
    problem = make_problem(CASES / "cylinder_3d.toml")
    found = {name: values[-1] for name, values in series(problem).items()}
    print(f"\ncylinder 3D-1Z, {problem.unknowns:,} unknowns: {found}")
    assert found["drag"] == pytest.approx(6.18533, rel=0.02)
    assert found["drop"] == pytest.approx(0.171, rel=0.02)
    # The lift is 0.15 % of the drag, so it is judged as a share of that.
    assert found["lift"] == pytest.approx(0.009401, abs=0.002 * 6.18533)


def test_unsteady_flow_past_a_cylinder_in_three_dimensions():
    """Their 3D-3Z, from the same source. Both values come by t = 4.5."""
    sets = (
        "parameters.peak=2.25 * sin(pi * t / 8)",
        "parameters.mean=1",
        "time.end=4.5",
        "time.step=0.01",
        "flow.stabilisation=lps",
        "mesh.refinement=1.3",
    )
    problem = make_problem(CASES / "cylinder_3d.toml", *sets)
    found = series(problem)
    drag, lift = found["drag"].max(), found["lift"].min()
    print(
        f"\ncylinder 3D-3Z, {problem.unknowns:,} unknowns: greatest drag {drag}, least lift {lift}"
    )
    assert drag == pytest.approx(3.2978, rel=0.02)
    assert lift == pytest.approx(-0.010999, abs=0.002 * 3.2978)


# The mean kinetic energy and its rate of loss, by the spectral solution on 512^3 points of the
# International Workshop on High-Order CFD Methods.
TIMES = [0, 4, 6, 8, 10, 12, 15]
ENERGIES = [0.125, 0.12151, 0.11358, 0.09829, 0.07448, 0.05444, 0.03644]
LOSSES = [0.469e-3, 2.066e-3, 5.531e-3, 10.373e-3, 11.272e-3, 8.361e-3, 4.332e-3]
PEAK_TIME, PEAK_LOSS = 8.97, 0.012858


def test_the_taylor_green_vortex_decays_as_the_spectral_solution_does():
    times, curves = 0.04 * np.arange(1, 376), {}
    for closure in ("none", "wale", "vreman", "smagorinsky"):
        problem = make_problem(
            CASES / "taylor_green.toml", "time.end=15", f"flow.turbulence={closure}"
        )
        curves[closure] = series(problem)["energy"]
        del problem
    plot_curves(times, curves, picture := ROOT / "runs" / "validation" / "taylor_green.png")
    print(f"\nTaylor-Green vortex on 64^3 nodes, drawn in {picture}")
    errors, peaks = {}, {}
    for closure, energies in curves.items():
        errors[closure] = np.interp(TIMES, times, energies) / ENERGIES - 1
        losses = -np.gradient(energies, times)
        peaks[closure] = times[losses.argmax()], losses.max()
        print(f"{closure}: errors {errors[closure].round(3)}; the loss peaks at {peaks[closure]}")

    assert abs(errors["none"][TIMES.index(10)]) < 0.12
    for closure in curves:
        # Until t = 4 the mesh resolves the flow. After that, the closure stands for a tenth of it.
        assert np.abs(errors[closure][:2]).max() < 0.03
        assert np.abs(errors[closure]).max() < 0.25
        assert peaks[closure] == pytest.approx((PEAK_TIME, PEAK_LOSS), rel=0.2)


def plot_curves(times, curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    energy, loss = figure.subplots(1, 2)
    for closure, energies in curves.items():
        energy.plot(times, energies, label=closure)
        loss.plot(times[3:], -np.gradient(energies, times)[3:])
    energy.plot(TIMES, ENERGIES, "ko", label="spectral, $512^3$")
    loss.plot([*TIMES, PEAK_TIME], [*LOSSES, PEAK_LOSS], "ko")
    energy.set(xlabel="time", ylabel="mean kinetic energy")
    loss.set(xlabel="time", ylabel="its rate of loss")
    energy.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
