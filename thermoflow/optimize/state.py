"""All that the optimiser knows between two iterations."""

from dataclasses import dataclass, field

from thermoflow.adjoint.stepper import Array


@dataclass(frozen=True)
class Iteration:
    objective: float
    gradient_norm: float
    terms: dict[str, float]
    cg_iterations: int = 0


@dataclass(frozen=True)
class OptimizerState:
    """The next iteration is a function of this alone, which is why a resumed run is the same run."""

    control: Array
    gradient: Array
    """Meaningless until `history` has its first entry, which is that of the starting point."""
    history: list[Iteration] = field(default_factory=list)
    pairs: list[tuple[Array, Array]] = field(default_factory=list)
    """The latest changes in control and gradient, oldest first."""
    reach: float = 0.0
    """The L2 length of the next step, roughly; for Newton's method, the trust radius."""
