"""What a run says of its constraints and its controls as it ends."""

import json
import re

import pytest
from support import CASES, QUIET, summary, thermoflow

from thermoflow.store.summary import own_objective

VAT = CASES / "vat.toml"


def test_a_constraint_that_cannot_be_met_is_reported_everywhere(tmp_path):
    """The least of the feed and 3 is a straight line near the start, and never 7."""
    sets = (*QUIET, "constraints.capped={value='min(feed, 3)', equals=7}")
    sets += ("controls.feed={time='constant', initial=1, penalty=1}",)
    output = thermoflow("optimize", VAT, "--out", tmp_path, sets=sets)
    found = summary(tmp_path)
    assert found["status"] == "iteration_limit" and found["constraints_met"] is False
    assert found["constraints"]["capped"]["violation"] == pytest.approx(4)
    assert "capped is still missed by 4" in found["message"]
    assert [warning["kind"] for warning in found["warnings"]] == ["constraint_missed"]
    assert "warning: the constraint capped" in output


def test_the_optimal_constants_are_printed(tmp_path):
    sets = (
        *QUIET,
        "controls.gain.time=constant",
        "controls.pair={time='constant', initial=[0, 0]}",
    )
    sets += ("objective.miss.value=(gain - 0.25)^2 + (pair[0] - 2)^2 + (pair[1] + 3)^2",)
    lines = thermoflow("optimize", VAT, "--out", tmp_path, sets=sets, ranks=2).splitlines()
    printed = dict(line.split(" = ") for line in lines if " = " in line)
    assert printed.keys() == {"gain", "pair"}
    assert float(printed["gain"]) == pytest.approx(0.25)
    assert json.loads(printed["pair"]) == pytest.approx([2, -3])


def test_a_simulated_design_that_misses_its_constraint_is_not_ranked(tmp_path):
    """The level ends at the feed, and both designs hold their centre to round-off."""
    sets = (*QUIET, "controls={}", "parameters.feed=1", "objective.cost.value=feed")
    sets += ("constraints.full={value='level', when='end', lower=2}",)
    sets += ("constraints.centred={integrand='(x - 0.5) * c', equals=0}",)
    thermoflow("sweep", VAT, "--out", tmp_path, "--vary", "parameters.feed=1,3", sets=sets)
    ample, short = json.loads((tmp_path / "sweep.json").read_text())["ranking"]
    assert (ample["status"], ample["design"]) == ("done", {"parameters.feed": 3})
    assert short["status"] == "infeasible" and not short["measures"]


# The least of the feed's cost is at 0, so the constraint holds it at 2. The cost rises from 1 to 4.
HELD = (
    "controls.feed={time='constant', initial=1}",
    "objective.cost.value=feed^2",
    "constraints.full={value='level', when='end', lower=2}",
    "totals.mean=integral(level)",
)


def test_the_objective_is_given_without_the_terms_of_its_constraints(tmp_path):
    output = thermoflow("optimize", VAT, "--out", tmp_path, sets=HELD, ranks=2)
    found = summary(tmp_path)
    assert found["initial_objective"] > 2  # The first control misses the constraint.
    assert own_objective(found) == pytest.approx((4, 1), rel=1e-3)
    assert found["controls"] == {"feed": pytest.approx(2, rel=1e-3)}
    assert found["initial_quantities"] == {"level": pytest.approx(1)}
    assert found["initial_totals"] == {"mean": pytest.approx(0.25 * (0.25 + 0.5 + 0.75 + 1))}
    assert "Without the constraints' terms" in output and found["warnings"] == []
    status = thermoflow("status", tmp_path)
    assert re.search(r"objective +[\d.]+, from 1\n +controls +feed = [\d.]+\n", status)
    cells = re.findall("<td>(.*?)</td>", (tmp_path / "report.html").read_text())
    assert cells[cells.index("full") :][:3] == ["full", "met", "≥ 2"]
    assert cells[cells.index("level") + 2] == "1"


@pytest.mark.parametrize("stages", [(), ("continuation.stages=[{time.step=0.5}]",)])
def test_a_resume_may_raise_the_limit_on_searches_as_it_is_told_to(tmp_path, stages):
    sets = (*QUIET, *HELD, *stages, "constraints.full.tolerance=1e-6")
    output = thermoflow(
        "optimize", VAT, "--out", tmp_path, sets=(*sets, "continuation.max_solves=1")
    )
    assert "raise continuation.max_solves" in output
    other = (*sets, "parameters.leak=1")
    assert "differs" in thermoflow(
        "optimize", VAT, "--out", tmp_path, "--resume", sets=other, status=2
    )
    thermoflow("optimize", VAT, "--out", tmp_path, "--resume", sets=sets)
    found = summary(tmp_path)
    assert found["status"] == "converged" and found["controls"]["feed"] == pytest.approx(2)


@pytest.mark.parametrize(("initial", "kinds"), [("1", ["stationary_start"]), ("0.6 + t^2", [])])
def test_a_steady_start_that_only_a_constraint_holds_is_doubted(tmp_path, initial, kinds):
    """At a given mean, the steady feed is the worst. The best is 0 half of the time, and 2 else."""
    sets = (*QUIET, f"controls.feed={{initial='{initial}', lower=0, upper=2}}")
    sets += ("objective.evenness.value=-feed^2", "optimizer.tolerance=1e-4")
    sets += ("constraints.mean={value='feed', when='total', equals=1}",)
    thermoflow("optimize", VAT, "--out", tmp_path, sets=sets, ranks=2)
    found = summary(tmp_path)
    assert [warning["kind"] for warning in found["warnings"]] == kinds
    assert found["terms"]["evenness"] == pytest.approx(-1 if kinds else -2, rel=1e-3)
