"""A Python function in the place of an expression. No case file can name one."""

import hashlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class PythonFunction:
    function: Callable[..., Any]

    @property
    def names(self) -> list[str]:
        """Its parameters without a default, which stand for those names of the case."""
        parameters = inspect.signature(self.function).parameters.values()
        named = (each for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD)
        return [each.name for each in named if each.default is each.empty]

    @property
    def label(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"the Python function {name}"

    def __str__(self) -> str:
        """It changes with the source and with the numbers that it holds, for checkpoints' sake."""
        function = self.function
        held = [each.default for each in inspect.signature(function).parameters.values()]
        try:
            variables = inspect.getclosurevars(function)
            held += [*variables.nonlocals.values(), *variables.globals.values()]
            source = inspect.getsource(function)
        except (OSError, TypeError):
            source = ""
        numbers = [each for each in held if isinstance(each, int | float)]
        return f"{self.label} {hashlib.sha256(f'{source}{numbers}'.encode()).hexdigest()[:16]}"
