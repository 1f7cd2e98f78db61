"""`verify` on every bundled case that has a control and an objective, as it stands."""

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


@pytest.mark.parametrize("case", CONTROLLED, ids=lambda path: path.stem)
def test_verify_passes_conclusively(tmp_path, case):
    found = run("verify", case, tmp_path)
    print(f"\n{case.stem}: {found['message']} {found['sweeps']}")
    assert found["status"] == "done"
    assert "inconclusive" not in [warning["kind"] for warning in found["warnings"]]
    for name in ("gradient", "hessian"):
        assert found[f"{name}_error"] <= found[f"{name}_resolution"] <= 2e-3
