"""A refinement study's folder: a run for each level, and refine.json, which compares them."""

import json
from dataclasses import asdict, dataclass, fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import InputError
from thermoflow.store.folder import RunFolder, write_whole
from thermoflow.store.settling import Settling, percent, settling
from thermoflow.store.summary import finite, outcome_of

FORMAT_VERSION = 1
MANIFEST = "refine.json"
# Cells must shrink by this much from level to level, or the differences are mostly noise.
LEAST_RATIO = 1.1
_KINDS = {"totals": "total", "terms": "term", "quantities": "last value"}


@dataclass(frozen=True)
class MeshLevel:
    """One run of a study. Without a result, it has no size and no figures."""

    folder: str
    status: str
    message: str
    summary: dict[str, Any]

    @property
    def done(self) -> bool:
        return self.status == "done"

    @property
    def cell_size(self) -> float:
        """The mean size of its cells, as a share of the domain's size."""
        return self.summary["cells"] ** (-1 / self.summary["dimension"])

    def figures(self) -> dict[tuple[str, str], float | None]:
        """Its figures by kind and name. A constraint counts by its value, not among the terms."""
        if not self.done:
            return {}
        limits = self.summary["constraints"]
        found = {
            (kind, name): value
            for key, kind in _KINDS.items()
            for name, value in self.summary[key].items()
            if not (key == "terms" and name in limits)
        }
        if sum(kind == "term" for kind, _ in found) > 1:
            found["sum of terms", "objective"] = self.summary["objective"]
        return found | {("constraint", name): seen["highest"] for name, seen in limits.items()}

    def scatter(self, kind: str, name: str) -> float | None:
        """By what share a figure differs from that of the beat before, if that is known."""
        table = {known: key for key, known in _KINDS.items()}.get(kind, "")
        before = self.summary.get("beat_before", {}).get(table, {}).get(name)
        value = self.figures().get((kind, name))
        return abs(before / value - 1) if value and before is not None else None


@dataclass(frozen=True)
class Figure:
    """A number that each level gives, and how far it has settled on the finest three."""

    kind: str
    name: str
    values: list[float | None]
    settling: Settling
    scatter: float | None = None
    """By what share it differs between the last two beats on the finest level."""


@dataclass(frozen=True)
class Comparison:
    """The levels of a study side by side, and what they say of each figure."""

    levels: list[MeshLevel]
    figures: list[Figure]
    message: str
    doubts: list[Doubt]


@dataclass(frozen=True)
class Refinement:
    """A refinement study. Each of `count` levels has cells `ratio` times smaller than the last."""

    title: str
    ratio: float
    count: int
    tolerance: float
    control: dict[str, str] | None
    """The `folder` of the run whose controls all levels have, and their `digest`."""

    @classmethod
    def read(cls, path: Path) -> "Refinement":
        try:
            entries = json.loads((path / MANIFEST).read_bytes())
            if entries["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path / MANIFEST}: written by a newer thermoflow; upgrade")
            return cls(**{field.name: entries[field.name] for field in fields(cls)})
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{path / MANIFEST}: damaged; remove it, and refine again with --resume"
            ) from None

    def write(self, path: Path) -> Comparison:
        """Compare the levels as they stand, and keep that in the manifest."""
        found = self._compare(path)
        entries = {
            "format_version": FORMAT_VERSION,
            **asdict(self),
            "message": found.message,
            "warnings": [asdict(doubt) for doubt in found.doubts],
            "levels": [
                {"folder": level.folder, "status": level.status, "message": level.message}
                | {key: level.summary.get(key) for key in ("cells", "unknowns", "steps")}
                for level in found.levels
            ],
            "figures": [
                {"kind": figure.kind, "name": figure.name, "values": figure.values}
                | asdict(figure.settling)
                | {"scatter": figure.scatter}
                for figure in found.figures
            ],
        }
        write_whole(path / MANIFEST, json.dumps(finite(entries), indent=2) + "\n")
        return found

    def _compare(self, path: Path) -> Comparison:
        levels = [_level(level_folder(path, number)) for number in range(1, self.count + 1)]
        done = [level for level in levels if level.done]
        tables = [level.figures() for level in levels]
        figures = []
        for key in done[-1].figures() if done else ():
            values = [table.get(key) for table in tables]
            verdict, scatter = self._judge(levels, values), done[-1].scatter(*key)
            if verdict.settled and scatter and scatter > self.tolerance:
                reason = f"not settled: it differs by {percent(scatter)} from beat to beat"
                verdict = replace(verdict, settled=False, verdict=reason)
            figures.append(Figure(*key, values, verdict, scatter))

        unsettled = [figure.name for figure in figures if not figure.settling.settled]
        doubts = []
        if len(done) < 3:
            message = (
                f"Nothing can be judged yet: {len(done)} of {self.count} levels have a result."
            )
        elif unsettled:
            message = f"{len(unsettled)} of {len(figures)} figure(s) have not settled."
            names = ", ".join(dict.fromkeys(unsettled))
            cure = f"add a finer level with --levels {self.count + 1} --resume"
            text = f"these figures have not settled to {100 * self.tolerance:g} %: {names}; {cure}"
            doubts.append(Doubt("unsettled", text))
        else:
            message = f"Every figure has settled to {100 * self.tolerance:g} %."
        for warning in done[-1].summary["warnings"] if done else ():
            doubts.append(Doubt(warning["kind"], f"in {done[-1].folder}, {warning['message']}"))
        return Comparison(levels, figures, message, doubts)

    def _judge(self, levels: list[MeshLevel], values: list[float | None]) -> Settling:
        known = [
            (level.cell_size, value)
            for level, value in zip(levels, values, strict=True)
            if level.done
        ][-3:]
        sizes = [size for size, _ in known]
        numbers = [value for _, value in known if value is not None]
        if len(numbers) < 3:
            return Settling(False, "not judged: it needs a value on three levels")
        if any(coarse < LEAST_RATIO * fine for coarse, fine in pairwise(sizes)):
            return Settling(False, "not judged: the meshes hardly differ")
        return settling(numbers, sizes, self.tolerance)


def level_folder(path: Path, number: int) -> RunFolder:
    return RunFolder(path / f"level-{number}")


def _level(folder: RunFolder) -> MeshLevel:
    summary = outcome_of(folder)
    return MeshLevel(folder.path.name, summary["status"], summary["message"], summary)
