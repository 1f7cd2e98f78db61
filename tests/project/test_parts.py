"""`make bench` and `make validate` part by part, with stand-ins for their parts."""

import parts
import pytest
from parts import Part, Suite
from support import ROOT, finish, start

TESTS = """
import os, pathlib, pytest

def note(name):
    with open("calls", "a") as file:
        file.write(name + " ")

def test_first():
    note("first")
    print("drag 5.58")

def test_wrong():
    note("wrong")
    assert 2 + 2 == 5, "lift is off"

def test_last():
    if pathlib.Path("power_cut").exists():
        os._exit(9)
    note("last")
"""


def program(name, ending=""):
    return Part(["-c", f"open('calls', 'a').write('{name} '); {ending}"])


def calls(root):
    """The parts or tests that have run since this was last asked."""
    (file := root / "calls").touch()
    names = file.read_text().split()
    file.unlink()
    return names


@pytest.fixture
def bench(tmp_path):
    (tmp_path / "thermoflow").mkdir()
    stand_ins = {
        "slow": program("slow", "print('ours / theirs = 3  (at most 2)  MISSED'); exit(1)"),
        "crash": program("crash", "1 / 0"),
        "good": program("good", "print('ratio 0.5')"),
    }
    return Suite("bench", stand_ins, tmp_path)


def test_all_parts_run_and_only_one_that_broke_off_runs_again(bench, tmp_path, capsys):
    assert bench.run([*bench.parts]) == 1
    assert calls(tmp_path) == ["slow", "crash", "good"]
    assert "ratio 0.5" in (tmp_path / "runs/bench/good.log").read_text()
    capsys.readouterr()

    assert bench.run([*bench.parts]) == 1
    assert calls(tmp_path) == ["crash"]
    said = capsys.readouterr().out
    assert "slow: ours / theirs = 3 (at most 2) MISSED" in said
    assert "crash: it broke off with the exit status 1" in said
    assert bench.run(["good"]) == 0


def test_results_of_other_code_are_marked_and_its_misses_tried_again(bench, tmp_path, capsys):
    bench.run(["slow", "good"])
    assert "other code" not in capsys.readouterr().out
    calls(tmp_path)
    (tmp_path / "thermoflow" / "new.py").touch()
    bench.run(["slow", "good"])
    assert calls(tmp_path) == ["slow"]
    marked = [line for line in capsys.readouterr().out.splitlines() if line.endswith("code)")]
    assert [line.split()[0] for line in marked] == ["good"]

    assert bench.run(["good"], fresh=True) == 0
    assert calls(tmp_path) == ["good"]
    assert "other code" not in capsys.readouterr().out


def test_a_validation_goes_on_after_the_last_test_that_ended(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    (tmp_path / "test_flow.py").write_text(TESTS)
    suite = Suite("validate", {"flow": Part(["test_flow.py"], has_tests=True)}, tmp_path)
    (tmp_path / "power_cut").touch()
    assert suite.run(["flow"]) == 1
    assert calls(tmp_path) == ["first", "wrong"]
    capsys.readouterr()

    (tmp_path / "power_cut").unlink()
    assert suite.run(["flow"]) == 1
    assert calls(tmp_path) == ["last"]
    said = capsys.readouterr().out
    assert "2 of 3" in said and "test_flow.py::test_wrong: AssertionError: lift is off" in said
    assert "drag 5.58" in (tmp_path / "runs/validate/flow.log").read_text()


@pytest.mark.parametrize(("target", "part"), [("bench", "startup"), ("validate", "shapes")])
def test_an_unknown_name_lists_the_parts(target, part):
    said = finish(start(["make", "-C", ROOT, target, "PART=nothing"]), status=2)
    assert "there is no part 'nothing'" in said and f" {part}," in said


def test_each_benchmark_is_a_program():
    assert all((ROOT / part.arguments[0]).is_file() for part in parts.benchmarks().values())
