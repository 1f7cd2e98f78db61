"""Commands on cases with `[measurements]`: fits, synthetic data, stops, and bad input."""

import numpy as np
import pytest
from support import QUIET, results, run, summary, thermoflow

pytestmark = pytest.mark.xdist_group("measured")

RAMP = """
mesh = { shape = "rectangle", cells = 4 }
time = { end = 1, step = 0.05, scheme = "coupled" }
scalars.level = { diffusivity = 0, source = "feed * (x^2 + x * y)" }
controls.feed = { time = "constant", initial = 2 }
quantities.held = { integrand = "level" }
"""
SYNTHETIC = """
[truth]
changes = { mesh.cells = 6, controls.feed.initial = 3 }

[measurements.dye]
field = "level"
noise = 0.05
window = "grid"
exposure = 0.4

[measurements.dye.synthetic]
lower = [0, 0]
upper = [1, 1]
spacing = 0.05
interval = 0.25
missing = 0.2
hidden = [{ lower = [0, 0], upper = [0.5, 0.5] }]

[measurements.gauge]
field = "held"
noise = 0.1
synthetic.interval = 0.03
"""
FROM_FILE = """
[measurements.dye]
file = "dye.csv"
field = "level"
noise = 0.1
"""


@pytest.fixture
def twin(tmp_path):
    (path := tmp_path / "twin.toml").write_text(RAMP + SYNTHETIC)
    return path


@pytest.fixture
def from_file(tmp_path):
    x, y, t = np.random.default_rng(0).random((3, 50))
    rows = np.c_[x, y, t, 3 * t * (x * x + x * y)]
    np.savetxt(tmp_path / "dye.csv", rows, delimiter=",", header="x,y,t,value", comments="")
    (path := tmp_path / "case.toml").write_text(RAMP + FROM_FILE)
    return path


def kinds(found):
    return [warning["kind"] for warning in found["warnings"]]


def test_a_fit_to_synthetic_values_leaves_the_stated_noise(twin, tmp_path):
    found = run("optimize", twin, tmp_path / "fit", "output.fields=false")
    stored = results(tmp_path / "fit")
    assert stored["feed"].item() == pytest.approx(3, abs=0.02)
    assert found["true_quantities"] == pytest.approx({"held": 3 * 7 / 12})
    assert not kinds(found)

    count = found["measurements"]["dye"]["values"]
    assert count == pytest.approx(0.8 * 300 * 3, abs=4 * np.sqrt(900 * 0.16))
    (x, y), t = stored["measured_dye_position"].values.T, stored["measured_dye_time"].values
    assert set(t) == {0.25, 0.5, 0.75} and not ((x < 0.5) & (y < 0.5)).any()
    noise = stored["measured_dye"].values[:, 0] - 3 * t * (x * x + 0.05**2 / 12 + x * y)
    assert abs(noise.mean()) < 4 * 0.05 / np.sqrt(count)
    assert noise.std() == pytest.approx(0.05, rel=0.1)
    assert found["measurements"]["dye"]["misfit_ratio"] == pytest.approx(
        noise.var() / 0.05**2, 0.02
    )
    assert "<h2>Measurements</h2>" in (tmp_path / "fit" / "report.html").read_text()


@pytest.mark.parametrize("line", ["truth: step 8 of 20", "step 10 of 20, t ="])
def test_a_stop_loses_no_part_of_an_exposure_on_another_number_of_ranks(twin, tmp_path, line):
    whole = run("simulate", twin, tmp_path / "whole", *QUIET)
    command = ("simulate", twin, "--out", tmp_path / "parts")
    thermoflow(*command, sets=QUIET, cue=(line, "SIGTERM"), status=75)
    output = thermoflow(*command, "--resume", sets=QUIET, ranks=2)
    assert "from step 0" not in output
    assert summary(tmp_path / "parts")["terms"] == pytest.approx(whole["terms"], rel=1e-8)
    for name in ("measured_dye", "measured_dye_fit", "measured_gauge_misfit"):
        found, expected = (results(tmp_path / folder)[name].values for folder in ("parts", "whole"))
        assert found == pytest.approx(expected, abs=1e-6)


def test_a_misfit_that_noise_cannot_explain_is_doubted_either_way(from_file, tmp_path):
    for command, words in (("simulate", "too narrow"), ("optimize", "too wide")):
        (warning,) = run(command, from_file, tmp_path / command, *QUIET)["warnings"]
        assert warning["kind"] == "misfit_disagrees" and words in warning["message"]
    assert results(tmp_path / "optimize")["feed"].item() == pytest.approx(3)


def test_a_stored_case_finds_its_file_and_a_changed_file_is_not_resumed(from_file, tmp_path):
    first = run("simulate", from_file, tmp_path / "first", *QUIET)
    again = run("simulate", tmp_path / "first" / "case.toml", tmp_path / "again")
    assert again["terms"] == pytest.approx(first["terms"])
    with (tmp_path / "dye.csv").open("a") as file:
        file.write("0.5,0.5,0.5,1\n")
    command = ("simulate", from_file, "--out", tmp_path / "first", "--resume")
    assert "measurements.dye.file" in thermoflow(*command, sets=QUIET, status=2)


def test_check_describes_the_values(from_file, tmp_path):
    rows = "x [mm],y [mm],t [ms],value\n0,500,0,1\n500,500,0,nan\n900,500,500,-4\n1500,500,500,2\n"
    (tmp_path / "dye.csv").write_text(rows)
    output = thermoflow("check", from_file)
    for words in ("75 % valid", "peak size 4", "x = 0 to 1.5", "t = 0 to 0.5", "66.67 % of", "mm"):
        assert words in output
    assert "1 of its 3 valid values lie outside the mesh" in output


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ("dye.origin=[5, 0]", "dye.file: its values lie outside the mesh"),
        ("dye.length_scale=1000", "check `length_unit`"),
        ("dye.time_scale=2", "but the run lasts from 0 to 1"),
        ("dye.between=[3, 4]", "dye.between: it leaves no valid value"),
        ("dye.noise-", "dye.noise: missing"),
        ("dye.noise=[1, 2]", "dye.noise: the values have 1 component(s)"),
        ("dye.field=levle", "did you mean 'level'?"),
        ("dye.field=held", "held is one number at a time"),
        ("dye.window=grid", "dye.window: the positions form no grid"),
        ("dye.window=-1", 'dye.window: expected "grid" or one to three lengths'),
        ("dye.thickness=0.1", "dye.thickness: it is for a plane of values in a 3D mesh"),
        ("dye.file=absent.csv", "absent.csv"),
        ("dye.file-", "give either `file`, or `synthetic`"),
        ("dye.period=2", "dye.period: the run ends at 1"),
    ],
)
def test_bad_measurements_are_refused_with_their_key(from_file, change, complaint):
    assert complaint in thermoflow("check", from_file, sets=[f"measurements.{change}"], status=2)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ("truth-", "there is no run to measure"),
        ("truth.changes.mesh.celsl=3", "truth.changes: mesh.celsl: unknown key"),
        ("truth.changes.time.end=2", "truth.changes: they alter what is measured"),
        ("measurements.dye.synthetic.spacing=1e-6", "widen it"),
        ("measurements.dye.synthetic.lower=[0, 0, 0]", "the mesh is 2D"),
        ("measurements.gauge.synthetic.interval=2", "it gives 0 times"),
        ("objective.dye.integrand=level", "the objective has another term of that name"),
    ],
)
def test_bad_synthetic_measurements_are_refused_with_their_key(twin, change, complaint):
    assert complaint in thermoflow("check", twin, sets=[change], status=2)


def test_all_ranks_leave_together_when_a_file_is_bad(from_file, tmp_path):
    (tmp_path / "dye.csv").write_text("x [furlong],y [furlong],value\n0,0,1\n")
    output = thermoflow("simulate", from_file, "--out", tmp_path / "out", ranks=2, status=2)
    assert output.count("error: ") == 1 and "furlong" in output


def test_a_logger_s_columns_are_found_by_name_and_all_faulty_tables_are_named(tmp_path):
    (tmp_path / "log.csv").write_text("Time [s],other,Held [ppm]\n0.5,9,0.25\n1,9,0.75\n")
    gauge = "{ file = 'log.csv', field = 'held', noise = 0.1 }"
    (case := tmp_path / "case.toml").write_text(f"{RAMP}measurements.gauge = {gauge}\n")
    assert "peak size 0.75" in thermoflow("check", case)
    faulty = [f"measurements.{name}={gauge[:-1]}, columns.value='gone'}}" for name in "ab"]
    output = thermoflow("check", case, sets=faulty, status=2)
    assert "measurements.a.file" in output and "measurements.b.file" in output
