"""All controls of a case as one distributed vector."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError, InputError, suggest
from thermoflow.core.parallel import on_any
from thermoflow.language.expression import Expression, ExpressionError
from thermoflow.linalg.ordering import Ordering
from thermoflow.problem.control import Control
from thermoflow.problem.priors.gaussian import GaussianPrior

C = TypeVar("C", bound=Control)


class Controls(ABC, Generic[C]):
    """All controls of a case. Their vector is a flat array of this rank's values, one by one."""

    shapes_mesh = False
    """Whether one of them is a shape, which must be searched for in its own metric."""

    def __init__(self, comm: MPI.Comm, controls: Sequence[C]) -> None:
        self.comm, self._controls = comm, sorted(controls, key=lambda control: control.name)
        self.mass = self.join(
            {control: control.mass / control.settings.scale**2 for control in self}
        )
        """The diagonal of the metric, in which each control is divided by its scale."""
        self.size: int = self.comm.allreduce(self.mass.size)
        initial, self.lower, self.upper, prior = self._sample_settings()
        self.prior = prior if any(control.settings.prior for control in self) else None
        self.initial = self.admissible(initial)
        self.priors: dict[str, GaussianPrior] = {}
        """Those of the controls that have a `deviation`, by their names."""

    def __iter__(self) -> Iterator[C]:
        return iter(self._controls)

    def __getitem__(self, name: str) -> C:
        if name not in (named := {control.name: control for control in self}):
            raise InputError(f"there is no control '{name}'; {suggest(name, named)}")
        return named[name]

    def join(self, parts: Mapping[C, Array]) -> Array:
        return np.concatenate([np.zeros(0), *(parts[control].ravel() for control in self)])

    def split(self, vector: Array) -> dict[C, Array]:
        ends = np.cumsum([math.prod(control.shape) for control in self], dtype=int)
        return {c: v.reshape(c.shape) for c, v in zip(self, np.split(vector, ends), strict=False)}

    def dot(self, first: Array, second: Array) -> float:
        return self.comm.allreduce(float(first @ second))

    def typical(self, vector: Array) -> float:
        """The root mean square of a vector's values."""
        return (self.dot(vector * self.mass, vector) / self.comm.allreduce(self.mass.sum())) ** 0.5

    def clip(self, vector: Array) -> Array:
        return np.clip(vector, self.lower, self.upper)

    def admissible(self, vector: Array) -> Array:
        """The nearest vector that keeps to the constraints."""
        return self.clip(vector)

    def effective(self, vector: Array) -> Array:
        """A vector as it acts, which is what a run stores of it."""
        return vector

    @abstractmethod
    def smooth(self, scaled: Array, length: float) -> Array:
        """The inverse of M + length^2 K, in variables scaled by the root of the diagonal mass.

        M is the mass matrix and K the Laplacian, so this spreads a gradient over that length.
        """

    def snap(self, vector: Array) -> Array:
        """Put values that are within round-off of a bound onto it."""
        for bound in (self.lower, self.upper):
            vector = np.where(np.isclose(vector, bound, rtol=1e-13, atol=0), bound, vector)
        return self.clip(vector)

    def free(self, control: Array, gradient: Array) -> NDArray[np.bool_]:
        """Where descent is not blocked by a bound."""
        rises, falls = control < self.upper, control > self.lower
        return (rises | (gradient > 0)) & (falls | (gradient < 0)) & (rises | falls)

    def gradient_norm(self, control: Array, gradient: Array) -> float:
        """The L2 norm of the gradient where it is free."""
        return self.dot(gradient * self.free(control, gradient), gradient / self.mass) ** 0.5

    @abstractmethod
    def assign(self, vector: Array, tangent: bool = False) -> None:
        """Choose the control, or the direction, for the sweeps that follow."""

    @abstractmethod
    def begin_collecting(self) -> None: ...

    @abstractmethod
    def collected(self, second: bool = False) -> Array:
        """The gradient, or the Hessian product: partial derivatives, without the metric."""

    @cached_property
    def ordering(self) -> Ordering:
        return Ordering(self.comm, [(c.shape[0], c.node_numbers, c.shape[2]) for c in self])

    def _shared(self, vector: Array) -> dict[C, Array]:
        """A vector's parts, with those of uniform controls on every rank."""
        return {c: self.comm.bcast(v) if c.uniform else v for c, v in self.split(vector).items()}

    def _owned(self, control: C, shares: Array) -> Array:
        """The transpose of `_shared`, for one control."""
        return self.comm.allreduce(shares)[:, : control.shape[1]] if control.uniform else shares

    def _sample_settings(self) -> tuple[Array, Array, Array, Array]:
        problems = []

        def sample(control: Control, key: str, default: float) -> Array:
            expression: Expression | None = getattr(control.settings, key)
            try:
                if expression is not None:
                    return control.sample(expression)
            except ExpressionError as error:
                problems.append(f"controls.{control.name}.{key}: {error}")
            return np.full(control.shape, default)

        defaults = {"initial": 0.0, "lower": -np.inf, "upper": np.inf, "prior": 0.0}
        initial, lower, upper, prior = (
            {control: sample(control, key, default) for control in self}
            for key, default in defaults.items()
        )
        for control in self:
            if on_any(self.comm, (lower[control] > upper[control]).any()):
                problems.append(
                    f"controls.{control.name}.lower: it exceeds `upper`; swap or widen them"
                )
            lower[control][:, control.pinned] = upper[control][:, control.pinned] = 0
        if problems:
            raise CaseError(*problems)
        return self.join(initial), self.join(lower), self.join(upper), self.join(prior)
