"""A run that `[data]` names, and the frames that a case wants of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from thermoflow.builder.domains import domain_of
from thermoflow.builder.film import Film
from thermoflow.case.loader import CaseFile, Table
from thermoflow.problem.problem import DiscreteProblem


@dataclass
class OtherRun:
    """A run that gives data to a case. All data that come from the same run share one."""

    name: str
    """The name of the first of those data."""
    key: str
    """All that its fields depend on, as text."""
    source: CaseFile
    """Its case, without what only measures."""
    folder: Path | None
    """Where it was run before, if it was."""
    changes: Table
    """What the data change in its case."""
    settle: Callable[[CaseFile], CaseFile]
    """Makes the choices that a case leaves to its data, as they were made for `source`."""
    wanted: dict[str, set[int]] = field(default_factory=dict)
    """The steps of each field."""
    films: dict[str, Any] = field(default_factory=dict)
    """By name, whatever has the `frames` and the `ordering` of a Film."""

    @property
    def place(self) -> str:
        """The table that names it, for messages."""
        return f"data.{self.name}"

    @property
    def missing(self) -> set[int]:
        """The steps at which a frame is still to be taken."""
        taken = {name: film.frames.keys() for name, film in self.films.items()}
        return {
            step for name, steps in self.wanted.items() for step in steps - taken.get(name, set())
        }

    def can_go_on_from(self, step: int) -> bool:
        """Whether its missing frames can be taken by a run that starts after this step."""
        return True

    def film(self, name: str, run: DiscreteProblem) -> Film:
        """The film of a field, which may have no frame yet."""
        return self.films.setdefault(name, Film(domain_of(run), run.nodes_of(name)))

    def take(self, step: int, run: DiscreteProblem) -> None:
        """Keep what is wanted of the step that is being shown."""
        for name, steps in self.wanted.items():
            if step in steps and step not in (frames := self.film(name, run).frames):
                frames[step] = run.values_of(name)
