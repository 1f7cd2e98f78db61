"""`verify` on every bundled case that has a control and an objective."""

import tomllib

import pytest
from support import ROOT, run

pytestmark = pytest.mark.validation

CONTROLLED = [
    path
    for path in sorted((ROOT / "cases").glob("*/*.toml"))
    if "objective" in (tables := tomllib.loads(path.read_text()))
    and {"controls", "shape"} & {*tables}
]


def differentiated(case):
    """The settings under which a case gives its gradients: as it stands, or as its surrogate.

    Those with a surrogate solve so loosely that the solver's error would hide one of 1 %.
    """
    if not (changes := tomllib.loads(case.read_text()).get("surrogate", {}).get("changes")):
        return []
    keys = [f"{table}.{key}={value}" for table in changes for key, value in changes[table].items()]
    return [*keys, "surrogate-", "solver.tolerance=1e-10"]


@pytest.mark.parametrize("case", CONTROLLED, ids=lambda path: path.stem)
def test_verify_passes_conclusively(tmp_path, case):
    found = run("verify", case, tmp_path, *differentiated(case))
    print(f"\n{case.stem}: {found['message']} {found['sweeps']}")
    assert found["status"] == "done"
    assert "inconclusive" not in [warning["kind"] for warning in found["warnings"]]
    for name in ("gradient", "hessian"):
        assert found[f"{name}_error"] <= found[f"{name}_resolution"] <= 2e-3
