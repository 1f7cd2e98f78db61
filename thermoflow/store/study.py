"""A sweep's folder: a run for each design, and sweep.json, which says what they are."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from thermoflow.case.designs import Design
from thermoflow.core.errors import InputError
from thermoflow.store.folder import RunFolder, write_whole
from thermoflow.store.summary import is_met, outcome_of

FORMAT_VERSION = 1
MANIFEST = "sweep.json"
FINISHED = ("converged", "done", "iteration_limit")


@dataclass(frozen=True)
class DesignOutcome:
    """How the run of one design has ended, and the measures by which it can be ranked."""

    folder: str
    design: Design
    status: str
    message: str
    measures: dict[str, float]
    violation: float | None = None


@dataclass(frozen=True)
class Study:
    """The designs of a sweep, and how they are compared.

    `rank` and `against` name measures. Less is better, unless a minus sign comes first.
    """

    title: str
    designs: list[Design]
    rank: str
    against: list[str]

    @classmethod
    def read(cls, path: Path) -> "Study":
        try:
            entries = json.loads((path / MANIFEST).read_bytes())
            if entries["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path / MANIFEST}: written by a newer thermoflow; upgrade")
            return cls(*(entries[key] for key in ("title", "designs", "rank", "against")))
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{path / MANIFEST}: damaged; remove it, and sweep again with --resume"
            ) from None

    def write(self, path: Path, ranking: list[DesignOutcome]) -> None:
        entries = {"format_version": FORMAT_VERSION, **asdict(self)}
        entries["ranking"] = [asdict(outcome) for outcome in ranking]
        write_whole(path / MANIFEST, json.dumps(entries, indent=2) + "\n")

    def ranking(self, path: Path) -> list[DesignOutcome]:
        """The designs' outcomes: the best first, and those without a feasible result last."""
        found = [
            _outcome(design_folder(path, n), design) for n, design in enumerate(self.designs, 1)
        ]
        rated = [outcome for outcome in found if self.rank.lstrip("-") in outcome.measures]
        rated.sort(key=lambda outcome: signed(outcome, self.rank))
        return rated + [outcome for outcome in found if outcome not in rated]


def design_folder(path: Path, number: int) -> RunFolder:
    return RunFolder(path / f"design-{number:03d}")


def signed(outcome: DesignOutcome, name: str) -> float:
    return outcome.measures[name.lstrip("-")] * (-1 if name.startswith("-") else 1)


def _is_feasible(summary: dict[str, Any]) -> bool:
    """Whether a run has met its constraints.

    A simulation gives no verdict on its constraints, and an older summary no tolerances.
    """
    if summary.get("constraints_met") is False:
        return False
    return all(
        is_met(measure)
        for measure in summary.get("constraints", {}).values()
        if measure.get("tolerance") is not None
    )


def _outcome(folder: RunFolder, design: Design) -> DesignOutcome:
    summary = outcome_of(folder)
    if summary["status"] in FINISHED and not _is_feasible(summary):
        summary["status"] = "infeasible"
    parts = (folder.path.name, design, summary["status"], summary["message"])
    if summary["status"] not in FINISHED:
        return DesignOutcome(*parts, {})
    limits = summary.get("constraints", {})
    measures = summary["quantities"] | summary["terms"] | summary["totals"]
    measures |= {name: limit["highest"] for name, limit in limits.items()}
    measures["objective"] = summary["objective"]
    violation = max((limit["violation"] or 0 for limit in limits.values()), default=None)
    return DesignOutcome(*parts, {k: v for k, v in measures.items() if v is not None}, violation)
