"""The work for error bars that an earlier release has saved is taken up again."""

import shutil
from pathlib import Path

import numpy as np
from support import results, run, summary, thermoflow

STORED = Path(__file__).parent / "format_3" / "stopped_error_bars"


def test_stopped_error_bars_resume_without_another_hessian_product(tmp_path):
    folder, case = shutil.copytree(STORED, tmp_path / "run"), STORED / "case.toml"
    said = thermoflow("optimize", case, "--out", folder, "--resume")
    whole = run("optimize", case, tmp_path / "whole")
    assert f"Resuming the error bars after {whole['uncertainty']['products']} Hessian" in said
    # The pass that the stop cut short counts too.
    assert summary(folder)["sweeps"]["tangent"] == whole["sweeps"]["tangent"] + 1
    found, expected = results(folder), results(tmp_path / "whole")
    for name in ("inflow_deviation", "ratio_deviation", "pressure_deviation"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-12)
