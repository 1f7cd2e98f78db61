"""The bundled twin experiments at full size, and the two methods against each other."""

import numpy as np
import pytest
from support import CHEMOTAXIS, CRANK_NICOLSON, last_quantities, load_case, results, run

pytestmark = pytest.mark.validation

MODELS = ["crime", "attraction_repulsion", "two_species", "tumour"]
TRUTH = {
    "crime": ["controls.baseline.initial=true_baseline", "time.step=0.5/64^2"],
    "attraction_repulsion": ["parameters.guess=1"],
    "two_species": ["controls.release.initial=true_release"],
    "tumour": ["parameters.truth=1"],
}


def misfit(terms):
    return sum(value for name, value in terms.items() if not name.endswith("_penalty"))


@pytest.mark.parametrize("model", MODELS)
def test_a_twin_is_recovered(tmp_path, model):
    path = CHEMOTAXIS / f"{model}.toml"
    before = run("simulate", path, tmp_path / "before")
    after = run("optimize", path, tmp_path / "after")
    fall = misfit(before["terms"]) / misfit(after["terms"])
    print(
        f"{model}: misfit down by {fall:.1e} in {after['iterations']} iterations", after["totals"]
    )
    assert after["status"] == "converged"
    assert fall > 1e3
    found = results(tmp_path / "after")
    bounds = {
        "baseline": (0.1, 2),
        "release": (0, 2),
        "enzyme_supply": (0, 1),
        "oxygen_supply": (0, 1),
    }
    for name in bounds.keys() & found.keys():
        assert bounds[name][0] <= found[name].min() <= found[name].max() <= bounds[name][1]
    if model == "attraction_repulsion":
        assert np.ravel([found.a, found.r]) == pytest.approx([1, 1, 0.5, 0.5, 1, 0.1], rel=0.01)


def test_a_bound_that_the_truth_exceeds_holds(tmp_path):
    """With so small a penalty, the last per cent of the objective takes hundreds of iterations."""
    sets = ("controls.baseline.upper=0.6", "optimizer.tolerance=1e-3")
    found = run("optimize", CHEMOTAXIS / "crime.toml", tmp_path, *sets)
    baseline = results(tmp_path).baseline
    print(f"objective down by {found['initial_objective'] / found['objective']:.1f}")
    squares = (baseline.baseline_x - 0.5) ** 2 + (baseline.baseline_y - 0.5) ** 2
    assert found["status"] == "converged"
    assert 0.1 <= baseline.min() <= baseline.max() == 0.6
    assert (baseline[(0.2 * np.exp(-squares / 0.02) > 0.1).values] == 0.6).all()


@pytest.mark.parametrize("model", MODELS)
def test_both_methods_give_the_same_states(model):
    path = CHEMOTAXIS / f"{model}.toml"
    changes = ["time.scheme='coupled'", "time.rule='crank_nicolson'", "time.step='1/64'"]
    sets = ["mesh.cells=64", "time.step=2/64^2", *TRUTH[model], "objective={}", "totals={}"]
    sets += ["data={}", "quantities={}"]
    names = load_case(path).case.fields
    for name in names:
        sets += [
            f"data.their_{name}={{field='{name}', at=0.5, changes={{{', '.join(changes)}}}}}",
            f"quantities.gap_{name}.integrand=({name} - their_{name})^2",
            f"quantities.size_{name}.integrand={name}^2",
        ]
    found = last_quantities(path, *sets)
    gaps = {name: (found[f"gap_{name}"] / found[f"size_{name}"]) ** 0.5 for name in names}
    print(model, gaps)
    assert max(gaps.values()) < 0.01


def test_finite_elements_find_the_exact_optimum(tmp_path):
    sets = (*CRANK_NICOLSON, "mesh.cells=8", "time.step=1/128")
    found = run("optimize", CHEMOTAXIS / "exact_optimum.toml", tmp_path, *sets)
    print(found["objective"], found["totals"])
    assert found["objective"] == pytest.approx(5.479660e-3, rel=0.01)
