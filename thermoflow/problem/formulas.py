"""Scalar formulas in CasADi, which it can differentiate, interpret and turn into C."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TypeAlias

import casadi as ca
import numpy as np

from thermoflow.core.arrays import Array

Value: TypeAlias = ca.SX


class Leaves(ABC):
    """The symbols and numbers from which some formulas are built."""

    @abstractmethod
    def constant(self, value: float) -> Value:
        """What stands for a number in a formula."""

    @abstractmethod
    def varying_in(self, value: Value) -> Value:
        """A column of those symbols in a formula by which it will be differentiated."""

    def where(self, condition: Value, value: Value, otherwise: Value | float = 0) -> Value:
        """A choice whose derivatives do not suffer if the other branch is not finite.

        An adjoint would multiply that branch's slope by zero, and zero times infinity is no number.
        So the branches get their inputs through the same choice, which drops what comes back.
        """

        def guarded(branch: Value, chosen: Value) -> Value:
            inputs = self.varying_in(branch)
            return ca.substitute(branch, inputs, ca.if_else(chosen, inputs, 0))

        return ca.if_else(
            condition, guarded(value, condition), guarded(ca.SX(otherwise), ca.logic_not(condition))
        )


def column(values: Iterable[Value | float]) -> Value:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *values))


class Evaluation:
    """Formulas that are bound to an array of inputs. CasADi's ordinary call takes far longer."""

    def __init__(self, symbols: Value, formulas: Value, inputs: Array) -> None:
        self._function = ca.Function("formulas", [symbols], [formulas])
        self._outputs = np.zeros(formulas.numel())
        self._buffer, self._run = self._function.buffer()
        self._buffer.set_arg(0, inputs.data)
        self._buffer.set_res(0, self._outputs.data)

    def __call__(self) -> Array:
        self._run()
        return self._outputs.copy()
