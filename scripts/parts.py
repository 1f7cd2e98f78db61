"""Run the benchmarks or the validations part by part, and go on where an earlier call stopped.

This is `make bench` and `make validate`. Each part keeps its output in runs/SUITE/PART.log, and its
results in runs/SUITE/PART.jsonl. The exit status is 1 if a figure misses or a part breaks off.
"""

import argparse
import hashlib
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from part_results import BROKEN, MISSED, PASSED, WHOLE, Ledger, Result, Revision

ROOT = Path(__file__).resolve().parents[1]
BENCHMARKS = (
    *("lattice", "shocks", "pinwheel", "startup", "probes", "sweeps", "tracking", "measurements"),
    *("pump", "scaling", "features", "cube", "taylor_green", "steady", "reading", "pipe"),
)
# Only a change to these can change a result.
CODE = ("thermoflow", "cases", "tests", "benchmarks", "scripts/pins.txt")
VALIDATION = ("-m", "validation and not heart", "-n", "2", "--dist=loadgroup", "--timeout=0")
# pytest's exit statuses when it has come to its end: all passed, some failed, none were left.
PYTEST_ENDINGS = (0, 1, 5)
INTERRUPTED = 130


@dataclass(frozen=True)
class Part:
    """A program with its arguments, or the arguments of pytest."""

    arguments: Sequence[str]
    has_tests: bool = False


def benchmarks() -> dict[str, Part]:
    return {name: Part([f"benchmarks/{name}.py"]) for name in BENCHMARKS}


def validations() -> dict[str, Part]:
    """One for each file of tests/validation, and `others` for the slow tests in other folders."""
    files = sorted((ROOT / "tests" / "validation").glob("test_*.py"))
    paths = {file.stem.removeprefix("test_"): [str(file.relative_to(ROOT))] for file in files}
    del paths["resolved_heart"]  # That is `make validate-heart`.
    paths["others"] = ["tests", "--ignore=tests/validation"]
    return {name: Part([*own, *VALIDATION], has_tests=True) for name, own in paths.items()}


@dataclass(frozen=True)
class Suite:
    """Some parts, which run in the folder `root`."""

    name: str
    parts: dict[str, Part]
    root: Path = ROOT

    def run(self, names: Sequence[str], fresh: bool = False) -> int:
        """Run what is left of some parts, print how they stand, and return the exit status."""
        self._folder.mkdir(parents=True, exist_ok=True)
        for name in names if fresh else ():
            self._ledger(name).keep([])
            self._log(name).unlink(missing_ok=True)
        try:
            for name in names:
                self._go_on(name)
        except KeyboardInterrupt:
            self._conclude(names)
            print(f"Stopped. Without FRESH, `make {self.name}` goes on from here.")
            return INTERRUPTED
        return int(not self._conclude(names))

    def _go_on(self, name: str) -> None:
        part, ledger, revision = self.parts[name], self._ledger(name), self._revision()
        # What other code has missed may have been mended, so it is tried again.
        kept = [r for r in ledger.read() if r.outcome == PASSED or r.code == revision.code]
        ends = [result for result in kept if result.name == WHOLE and result.outcome != BROKEN]
        # Other code may have further tests.
        if ends and (ends[-1].code == revision.code or not part.has_tests):
            return
        ledger.keep([result for result in kept if part.has_tests and result.name != WHOLE])
        command, began = [sys.executable, *part.arguments], time.monotonic()
        if part.has_tests:
            plugin = ["-p", "part_results", f"--ledger={ledger.path}", "--revision", *revision]
            command[1:1] = ["-m", "pytest", *plugin]
        status, lines = self._call(name, command, revision)
        figures = () if part.has_tests else lines  # Each test has a result of its own.
        misses = [" ".join(line.split()) for line in figures if line.rstrip().endswith("MISSED")]
        if status in (PYTEST_ENDINGS if part.has_tests else (0,)) and not misses:
            outcome, details = PASSED, []
        elif misses and not any(line.startswith("Traceback") for line in lines) and status >= 0:
            outcome, details = MISSED, misses
        else:
            outcome, details = BROKEN, [*misses, f"it broke off with the exit status {status}"]
        seconds = 0 if part.has_tests else time.monotonic() - began
        ledger.add(Result(WHOLE, outcome, details, seconds, *revision))

    def _call(self, name: str, command: list[str], revision: Revision) -> tuple[int, list[str]]:
        """Its exit status and its lines, which go to the screen and the log as they come."""
        heading = f"=== {name}, at {revision.commit}, on {time.strftime('%Y-%m-%d %H:%M')}\n"
        paths = filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "PYTHONUNBUFFERED": "1"}
        lines = []
        with (
            self._log(name).open("a", buffering=1, encoding="utf-8") as log,
            subprocess.Popen(
                command,
                cwd=self.root,
                env=environment,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                errors="replace",
            ) as process,
        ):
            assert process.stdout
            for line in chain([heading], process.stdout):
                print(line, end="", flush=True)
                log.write(line)
                lines.append(line)
        return process.returncode, lines

    def _conclude(self, names: Sequence[str]) -> bool:
        """Print the table and every miss, and tell whether all has passed."""
        code, faults = self._revision().code, []
        rows, has_older = [("part", "result", "tests", "minutes", "commit")], False
        for name in names:
            results = self._ledger(name).read()
            tests = [result for result in results if result.name != WHOLE]
            counted = tests if self.parts[name].has_tests else results
            commits = dict.fromkeys(r.commit + " (other code)" * (r.code != code) for r in counted)
            has_older |= any(result.code != code for result in counted)
            passed = f"{sum(test.outcome == PASSED for test in tests)} of {len(tests)}"
            minutes = f"{sum(result.seconds for result in results) / 60:.1f}"
            verdict = _verdict(results, self.parts[name])
            rows.append((name, verdict, passed if tests else "", minutes, ", ".join(commits)))
            for result in results:
                place = f"{name}: {result.name}" if result.name else name
                faults += [f"  {place}: {detail}" for detail in result.details]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        print("", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), sep="\n")
        if faults:
            print("\nThese miss:", *faults, sep="\n")
        print(f"\nEach part's output is in {self._folder.relative_to(self.root)}/PART.log.")
        if has_older:
            print("Results that are marked (other code) say nothing of the code as it is now.")
        print(f"`make {self.name} FRESH=1` starts anew; with PART=NAME, only that part does.")
        return all(row[1] == PASSED for row in rows[1:])

    def _revision(self) -> Revision:
        digest = hashlib.sha256()
        for top in (self.root / name for name in CODE):
            for path in sorted([top, *top.rglob("*")]):
                if path.is_file() and "__pycache__" not in path.parts:
                    digest.update(bytes(path.relative_to(self.root)) + path.read_bytes())
        commit = ""
        with suppress(OSError):
            query = ["git", "describe", "--always", "--exclude=*", "--dirty=+changes"]
            commit = subprocess.run(query, cwd=self.root, capture_output=True, text=True).stdout
        return Revision(commit.strip() or "no commit", digest.hexdigest()[:16])

    @property
    def _folder(self) -> Path:
        return self.root / "runs" / self.name

    def _ledger(self, name: str) -> Ledger:
        return Ledger(self._folder / f"{name}.jsonl")

    def _log(self, name: str) -> Path:
        return self._folder / f"{name}.log"


def _verdict(results: list[Result], part: Part) -> str:
    outcomes = {result.outcome for result in results}
    if not any(result.name == WHOLE for result in results):
        return "unfinished" if results else "not run"
    if BROKEN in outcomes:
        return BROKEN
    if part.has_tests and len(results) == 1:
        return "no tests"
    return MISSED if MISSED in outcomes else PASSED


def main(arguments: Sequence[str]) -> int:
    suites = {"bench": benchmarks, "validate": validations}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=suites)
    parser.add_argument("names", nargs="*", metavar="PART", help="By default, all parts.")
    parser.add_argument("--fresh", action="store_true", help="Forget those parts' results first.")
    parser.add_argument("--check", action="store_true", help="Only check the names.")
    options = parser.parse_args(arguments)
    suite = Suite(options.suite, suites[options.suite]())
    if unknown := [name for name in options.names if name not in suite.parts]:
        known = ", ".join(suite.parts)
        print(f"error: there is no part '{unknown[0]}'; the parts are {known}", file=sys.stderr)
        return 2
    return 0 if options.check else suite.run(options.names or [*suite.parts], options.fresh)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
