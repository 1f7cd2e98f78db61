"""An integral of the user's own in an equation: `[weak_terms.NAME]`."""

from collections.abc import Iterator
from typing import Annotated

from thermoflow.core.errors import CaseError, suggest
from thermoflow.language.expression import ExpressionError
from thermoflow.language.scopes import STATE, NameKind, Scope, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import Formula, Names
from thermoflow.physics.base.algebra import Form, is_zero
from thermoflow.physics.base.feature import Feature, Residuals
from thermoflow.physics.base.step import Step

_TESTED = Scope(STATE.symbols | NameKind.TEST_FUNCTION, STATE.rule)


class WeakTermKeys(Section):
    """A weak term is an integral of your own that is added to the weak form of an equation, on the
    side of the time derivative. It serves for physics that no key describes.
    """

    equation: str
    """The equation to which the term is added: `"velocity"` for that of momentum, or the name of a
    scalar.
    """
    integrand: Annotated[Formula, Uses(_TESTED)]
    """The expression that is integrated. It must be linear in `test`, the equation's test function.
    For example, `"10 * dot(velocity, test)"` is a drag.
    """
    on: Names | None = None
    """The boundaries or regions over which the term is integrated. By default it is the whole
    domain.
    """


class WeakTerm(Feature):
    """One such integral."""

    table = "weak_terms.NAME"
    keys: WeakTermKeys
    cure_on_grids = "make it a source, or use finite elements"

    def problems(self) -> Iterator[str]:
        equations = [field for field in self.case.fields if field != "pressure"]
        if (name := self.keys.equation) not in equations:
            cure = suggest(name, equations)
            yield f"{self.key}.equation: there is no equation for '{name}'; {cure}"

    def residuals(self) -> Residuals:
        return {self.keys.equation: self._integral}

    def _integral(self, step: Step) -> list[Form]:
        """None if it vanishes, as when a parameter switches it off."""
        try:
            integrand = step.tested(self.keys.integrand, self.keys.equation, self.keys.on)
        except ExpressionError as error:
            raise CaseError(f"{self.key}.integrand: {error}") from None
        return [] if is_zero(integrand) else [integrand * step.measure(self.keys.on)]
