"""How commands come by the runs that `[data]` names: read, repeated once, stopped and resumed."""

import shutil

import numpy as np
import pytest
from chamber import CHAMBER
from mpi4py import MPI
from support import CASES, run

import thermoflow
from thermoflow.elements.schemes.form_stepper import FormStepper
from thermoflow.runs.process.stopping import StopRequest

pytestmark = pytest.mark.xdist_group("beats")

QUIET = {"output.report": False, "output.fields": False}
STEP = 1 / 20
VAT = thermoflow.load_case(CASES / "vat.toml", {**QUIET, "time.step": STEP})
FED = VAT.changed({"controls.feed.initial": 3})
STILL = """
mesh = { shape = "rectangle", cells = 4 }
time = { end = 1, step = 1, scheme = "coupled" }
scalars.c = { diffusivity = 0, initial = "x + 3 * y^2 + lift" }
controls.lift = { time = "constant" }
data.seen = { field = "c", at = 9, changes = { controls.lift.initial = 1, time.end = 9 } }
objective.miss.integrand = "(c - seen)^2"
output = { report = false, fields = false }
"""


@pytest.fixture
def steps(monkeypatch):
    """Every step that any run takes, in order."""
    taken, advance = [], FormStepper.advance

    def counted(stepper, step, before):
        taken.append(step)
        return advance(stepper, step, before)

    monkeypatch.setattr(FormStepper, "advance", counted)
    return taken


def stop_after(monkeypatch, steps, count):
    """Let a signal come once so many more steps have been taken."""
    limit = len(steps) + count

    def reason(request):
        request.signal = "SIGTERM" if len(steps) >= limit else None
        return request.signal

    monkeypatch.setattr(StopRequest, "reason", reason)


def from_folder(folder, **data):
    """The vat, idle for two steps at a level from that run."""
    old = {"field": "c", "case": str(folder), **data}
    idle = {"scalars.c.initial": "old", "controls.feed.initial": 0, "time.end": 2 * STEP}
    return VAT.changed({"data.old": old, **idle})


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.mpi
def test_a_restart_reads_the_stored_state_and_leaves_that_folder_alone(mpi_tmp_path, steps):
    path = mpi_tmp_path / f"chamber-{MPI.COMM_WORLD.rank}.toml"
    path.write_text(CHAMBER)
    case = thermoflow.load_case(path, {**QUIET, "time.order": 2})
    whole = case.changed({"time.end": 2}).simulate(mpi_tmp_path / "whole")
    first = case.simulate(mpi_tmp_path / "first").folder
    stored = contents(first)
    steps.clear()
    flowing = {"field": "velocity", "case": "first", "at": 1}
    second = case.changed({"data.flowing": flowing, "flow.initial": "flowing"})
    found = second.simulate(mpi_tmp_path / "second")
    assert steps == [0, 1, 2, 3, 4]
    for name in ("enstrophy", "load"):
        assert found.quantities[name] == pytest.approx(whole.quantities[name][4:], rel=1e-8)
    assert contents(first) == stored

    in_place = second.simulate(first, overwrite=True)
    assert in_place.quantities["load"] == pytest.approx(found.quantities["load"], rel=1e-8)
    assert "replaced_data" in [warning["kind"] for warning in in_place.summary["warnings"]]


def test_a_checkpoint_of_another_case_or_control_is_not_used(tmp_path, steps, capsys):
    def level(**data):
        steps.clear()
        case = from_folder(tmp_path / "fed", at=1, **data)
        return case.simulate(tmp_path / "next", overwrite=True).quantities["level"][0]

    FED.simulate(tmp_path / "fed")
    assert level() == pytest.approx(3) and len(steps) == 3
    assert level(changes={"scalars.c.initial": 1}) == pytest.approx(4)
    assert "to 20, as scalars.c.initial differs" in capsys.readouterr().out

    problem = thermoflow.Problem(FED)
    problem.write_control(2 * problem.initial, tmp_path / "doubled")
    shutil.copy(tmp_path / "doubled" / "results.nc", tmp_path / "fed")
    assert level() == pytest.approx(6)
    assert "has other controls" in capsys.readouterr().out


def test_the_other_run_s_warnings_are_passed_on(tmp_path):
    FED.changed({"cycle": {"period": 1, "beats": 2}}).simulate(tmp_path / "fed")
    found = from_folder(tmp_path / "fed", at=1).simulate(tmp_path / "next")
    assert found.quantities["level"][0] == pytest.approx(6)
    (warning,) = found.summary["warnings"]
    assert warning["kind"] == "not_periodic" and "data.old: in the run in" in warning["message"]


@pytest.mark.mpi
def test_a_repeat_can_be_stopped_and_takes_no_step_twice(mpi_tmp_path, steps, monkeypatch):
    FED.simulate(mpi_tmp_path / "fed")
    case, out = from_folder(mpi_tmp_path / "fed", start=0.5), mpi_tmp_path / "next"
    case = case.changed({"quantities.seen.integrand": "old"})
    steps.clear()
    # It is stopped before the first frame, among the frames, and in its own run.
    for count in (6, 6, 3):
        stop_after(monkeypatch, steps, count)
        assert case.simulate(out, resume=True).summary["status"] == "interrupted"
    stop_after(monkeypatch, steps, 100)
    found = case.simulate(out, resume=True)
    assert steps == [*range(13), 0, 1, 2]
    assert found.quantities["seen"] == pytest.approx([1.5, 1.65, 1.8])


def test_kept_frames_survive_a_refusal_but_not_an_overwrite_or_damage(tmp_path, steps, capsys):
    FED.simulate(tmp_path / "fed")
    case, out = from_folder(tmp_path / "fed", at=0.5), tmp_path / "next"
    misplaced = case.changed({"quantities.probe": {"value": "c", "at": [5, 5]}})
    with pytest.raises(thermoflow.InputError, match="outside the mesh"):
        misplaced.simulate(out)
    assert not out.exists()

    case.optimize(out)
    said = capsys.readouterr().out
    assert "holds its state only at t = 1" in said and "data.old: step 5 of 10" in said
    kept = contents(out)
    with pytest.raises(thermoflow.InputError, match="outside the mesh"):
        misplaced.optimize(out, overwrite=True)
    assert contents(out) == kept

    def repeats(**flags):
        steps.clear()
        assert case.optimize(out, **flags).quantities["level"][0] == pytest.approx(1.5)
        return 10 in steps

    assert not repeats(resume=True)
    (part,) = (out / "checkpoint").glob(".data/*/frames-0/*/part-0.npz")
    part.write_bytes(part.read_bytes()[:-1])
    assert repeats(resume=True) and not repeats(resume=True)
    assert repeats(overwrite=True)


def test_frames_that_two_ranks_kept_serve_one(tmp_path, steps):
    """The other run's field stands still, and differs from ours by one everywhere."""
    path, out = tmp_path / "still.toml", tmp_path / "out"
    path.write_text(STILL)
    run("optimize", path, out, "optimizer.max_iterations=0", ranks=2)
    found = thermoflow.load_case(path).optimize(out, resume=True)
    assert 9 not in steps
    assert found.controls["lift"].values.item() == pytest.approx(1)
    assert found.summary["objective"] == pytest.approx(0, abs=1e-12)


@pytest.mark.mpi
def test_a_grid_s_fields_are_read_and_kept_too(mpi_tmp_path, capsys):
    wave = thermoflow.load_case(CASES / "wave.toml", QUIET)
    first = wave.changed({"quantities.power.integrand": "u^2"}).simulate(mpi_tmp_path / "first")
    middle = len(first.times) // 2
    changes = {}
    for name, step in (("final", -1), ("middle", middle)):
        changes[f"data.{name}"] = {"field": "u", "case": str(first.folder), "at": first.times[step]}
        changes[f"quantities.{name}_power.integrand"] = f"{name}^2"
    for said in ("read step", "read the fields that were computed before"):
        found = wave.changed(changes).simulate(mpi_tmp_path / "next", resume=True).quantities
        assert said in MPI.COMM_WORLD.bcast(capsys.readouterr().out)
        powers = [found["final_power"][0], found["middle_power"][0]]
        assert powers == pytest.approx(first.quantities["power"][[-1, middle]], rel=1e-12)


def test_a_resumed_simulation_measures_the_change_over_its_whole_last_beat(
    tmp_path, steps, monkeypatch
):
    """The level rises by the first half of each beat's feed, and falls back by half of that."""
    beating = {
        "cycle": {"period": 1, "beats": 2},
        "controls.feed.initial": "where(t < 0.51, 2, -1)",
    }
    case = VAT.changed(beating)
    for count in (5, 35):  # In the first beat, and past the peak of the second.
        stop_after(monkeypatch, steps, count)
        assert case.simulate(tmp_path, resume=True).summary["status"] == "interrupted"
    stop_after(monkeypatch, steps, np.inf)
    found = case.simulate(tmp_path, resume=True).summary
    assert found["beat_change"] == pytest.approx(0.5 / 1.5)
    assert [warning["kind"] for warning in found["warnings"]] == ["not_periodic"]


def test_a_run_whose_quantities_have_units_gives_data(tmp_path):
    FED.changed({"output.units": {"level": "L", "feed": "L/s"}}).simulate(tmp_path / "fed")
    found = from_folder(tmp_path / "fed", at=1).simulate(tmp_path / "next")
    assert found.quantities["level"][0] == pytest.approx(3)


@pytest.mark.mpi
@pytest.mark.parametrize("renewed", [False, True])
def test_a_scalar_that_does_not_repeat_in_a_flow_that_does_is_doubted(
    mpi_tmp_path, steps, monkeypatch, renewed
):
    """The fluid rests. The level rises by 3 in each beat, which is half of where it ends."""
    walls = {"on": ["left", "right", "top", "bottom"], "velocity": 0}
    case = FED.changed(
        {"cycle": {"period": 1, "beats": 2}, "flow.viscosity": 1, "boundaries.walls": walls}
    ).changed({"scalars.c.renewed": renewed})
    stop_after(monkeypatch, steps, 30)
    assert case.simulate(mpi_tmp_path / "run").summary["status"] == "interrupted"
    stop_after(monkeypatch, steps, np.inf)
    found = case.simulate(mpi_tmp_path / "run", resume=True).summary
    messages = [warning["message"].partition(";")[0] for warning in found["warnings"]]
    assert messages == ([] if renewed else ["the last beat still changes c by 0.5"])


def test_peaks_outlast_a_stop(tmp_path, steps, monkeypatch):
    """The level rises to 1.5 at t = 0.5, and then falls."""
    output = {"output.fields": True, "output.derived": {"tilted": "-c * (1 + x + y)"}}
    case = VAT.changed({**output, "controls.feed.initial": "where(t < 0.51, 3, -1)"})
    stop_after(monkeypatch, steps, 15)
    assert case.simulate(tmp_path).summary["status"] == "interrupted"
    stop_after(monkeypatch, steps, np.inf)
    peak = case.simulate(tmp_path, resume=True).summary["peaks"]["tilted"]
    assert peak == {"value": pytest.approx(4.5), "time": 0.5, "place": pytest.approx([1, 1])}
