"""The results that parts.py keeps of a part, and the plugin with which pytest adds to them.

Under the plugin, pytest leaves out the tests that have a result, and notes each new one at once.
"""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import pytest

PASSED, MISSED, BROKEN = "passed", "MISSED", "BROKEN"
WHOLE = ""
"""The name of the result with which a part ends."""


class Revision(NamedTuple):
    """A commit, and a digest of the files on which results depend."""

    commit: str
    code: str


@dataclass(frozen=True)
class Result:
    """How a test or a whole part has ended. Each of its `details` names a miss."""

    name: str
    outcome: str
    details: list[str]
    seconds: float
    commit: str
    code: str


@dataclass(frozen=True)
class Ledger:
    """A file with a result on each line."""

    path: Path

    def read(self) -> list[Result]:
        results = []
        for line in self.path.read_text().splitlines() if self.path.exists() else ():
            with suppress(ValueError):  # A kill may have cut the last line short.
                results.append(Result(**json.loads(line)))
        return results

    def add(self, result: Result) -> None:
        with self.path.open("a") as file:
            file.write(_line(result))

    def keep(self, results: list[Result]) -> None:
        """Drop all others."""
        partial = self.path.with_suffix(".partial")
        partial.write_text("".join(map(_line, results)))
        partial.replace(self.path)


def _line(result: Result) -> str:
    return json.dumps(asdict(result)) + "\n"


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--ledger", help="The file of results to go on from.")
    parser.addoption("--revision", nargs=2, help="The commit and the digest of the code.")


def pytest_configure(config: pytest.Config) -> None:
    config.pluginmanager.register(_Resuming(config))


class _Resuming:
    """With xdist, the workers choose the tests, and only their controller writes."""

    def __init__(self, config: pytest.Config) -> None:
        self._config, self._ledger = config, Ledger(Path(config.getoption("ledger")))
        self._reports: dict[str, list[pytest.TestReport]] = {}

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        done = {result.name for result in self._ledger.read()}
        self._config.hook.pytest_deselected(items=[i for i in items if _name(i.nodeid) in done])
        items[:] = [item for item in items if _name(item.nodeid) not in done]

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if hasattr(self._config, "workerinput"):
            return
        reports = self._reports.setdefault(report.nodeid, [])
        reports.append(report)
        if report.when in ("setup", "call"):  # A worker that crashes reports no teardown.
            return
        name, details = _name(report.nodeid), [_reason(r) for r in reports if not r.passed]
        outcome, seconds = MISSED if details else PASSED, sum(r.duration for r in reports)
        # pytest would show what the test has printed only at its own end, which may never come.
        print(f"\n{name}: {outcome}", *details, report.capstdout, sep="\n", flush=True)
        self._ledger.add(Result(name, outcome, details, seconds, *self._config.option.revision))


def _name(identifier: str) -> str:
    """A test's identifier, without the group that xdist appends."""
    name, at, group = identifier.rpartition("@")
    return name if at and "]" not in group else identifier


def _reason(report: pytest.TestReport) -> str:
    crash = getattr(report.longrepr, "reprcrash", None)
    text = crash.message if crash else report.longreprtext
    return " ".join(text.split())[:300]
