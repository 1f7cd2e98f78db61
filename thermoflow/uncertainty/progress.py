"""What the costly passes through time have given so far, so that a stopped run loses none."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.store.checkpoints import Checkpoint, StoredOrder
from thermoflow.uncertainty.patterns import PartialFactor

FORMAT_VERSION = 1
Groups = dict[str, tuple[StoredOrder, Sequence[Array]]]


@dataclass(frozen=True)
class Spreads:
    """What the posterior's changes of the controls do to the run."""

    purpose: str = ""
    """The settings and definitions for which these hold."""
    figures: tuple[float, ...] = ()
    """The deviations of the first so many figures, each from its own gradient."""
    passes: int = 0
    """The number of changes whose squared effects have been summed below."""
    squares: Array = field(default_factory=lambda: np.zeros(0))
    """Over (seen or unseen, number), for every step of every series and then for the totals."""
    state: Array | None = None
    """For the state at the end."""


@dataclass(frozen=True)
class Findings:
    """All of it, for one fit and one division of the controls' values."""

    fit: Array
    division: list[int]
    columns: tuple[Array, ...] = ()
    """The misfit's Hessian times the first so many unit vectors of the dense block."""
    factor: PartialFactor = field(default_factory=PartialFactor)
    spreads: Spreads = field(default_factory=Spreads)

    @property
    def products(self) -> int:
        return len(self.columns) + len(self.factor.rows)

    def snapshot(self, problem: DiscreteProblem) -> tuple[dict[str, Any], Groups, dict[str, Array]]:
        """The record, the vectors and the small arrays of a checkpoint."""
        factor, spreads = self.factor, self.spreads
        record = {
            "version": FORMAT_VERSION,
            "division": self.division,
            "columns": len(self.columns),
            "gains": list(factor.gains),
            "lowest": factor.lowest,
            "purpose": spreads.purpose,
            "passes": spreads.passes,
        }
        vectors = [self.fit, *self.columns, *factor.directions, *factor.rows]
        groups: Groups = {"controls": (problem.controls.ordering, vectors)}
        if spreads.state is not None:
            groups["state"] = (problem.state_ordering, [spreads.state])
        return record, groups, {"figures": np.array(spreads.figures), "squares": spreads.squares}

    def resumed(self, problem: DiscreteProblem, checkpoint: Checkpoint) -> "Findings":
        """Those of a checkpoint, if they belong to the same fit and division; or else these."""
        record, controls = checkpoint.record, problem.controls
        if record["version"] > FORMAT_VERSION:
            raise InputError(f"{checkpoint.path}: written by a newer thermoflow; upgrade to resume")
        fit, *vectors = checkpoint.vectors("controls", controls.ordering)
        has_moved = controls.typical(fit - self.fit) > 1e-12 * controls.typical(fit)
        if has_moved or record["division"] != self.division:
            return self
        columns, rest = vectors[: record["columns"]], vectors[record["columns"] :]
        rank, gains = len(record["gains"]), tuple(record["gains"])
        factor = PartialFactor(tuple(rest[:rank]), tuple(rest[rank:]), gains, record["lowest"])
        arrays, state = checkpoint.extra(), None
        if "state" in checkpoint.manifest["groups"]:
            (state,) = checkpoint.vectors("state", problem.state_ordering)
        figures = tuple(arrays["figures"].tolist())
        spreads = Spreads(record["purpose"], figures, record["passes"], arrays["squares"], state)
        return replace(self, columns=tuple(columns), factor=factor, spreads=spreads)
