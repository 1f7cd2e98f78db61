"""Blood's viscosity, which falls as it is sheared: names that `flow.viscosity` can use.

With the shear rate g,

    carreau_yasuda = mu_inf + (mu_0 - mu_inf) (1 + (lambda g)^a)^((n - 1) / a)
    casson         = (sqrt(mu_inf) + sqrt(tau_y / g))^2
"""

from collections.abc import Iterator, Mapping
from typing import Annotated

from pydantic import Field

from thermoflow.language.expression import Expression
from thermoflow.language.section import Section
from thermoflow.language.values import Lengths
from thermoflow.physics.base.feature import Feature
from thermoflow.physics.fluid import names_of_flow

# Shear rates are rounded off below this, in 1/s, so that viscosities have derivatives at rest.
SLOWEST = 0.01
_SHEAR_RATE = f"sqrt(shear_strain + {SLOWEST**2})"


class RheologyKeys(Section):
    """This table gives expressions names for the viscosity of blood, the damage done to it, and its
    washout. A case that has it must be in SI units.
    """

    carreau_yasuda: Annotated[Lengths, Field(min_length=5, max_length=5)] = [
        *(0.056, 0.00345, 1.902, 1.25, 0.22)
    ]
    """The five constants of the viscosity named `carreau_yasuda`, which is mu_inf + (mu_0 - mu_inf)
    (1 + (lambda shear_rate)^a)^((n - 1) / a). In order, they are the viscosity at rest mu_0 and
    that in fast shear mu_inf, both in Pa s, the time lambda in s, and the exponents a and n.
    """
    casson: Annotated[Lengths, Field(min_length=2, max_length=2)] = [0.0035, 0.005]
    """The two constants of the viscosity named `casson`: the viscosity in fast shear, in Pa s, and
    the yield stress, in Pa.
    """


class Rheology(Feature):
    """It adds no term, only names."""

    table = "blood"
    keys: RheologyKeys
    cures = dict.fromkeys(("carreau_yasuda", "casson"), "add a [blood] table")

    def problems(self) -> Iterator[str]:
        if not self.case.flow:
            yield "blood: it belongs to a flow; add [flow]"

    def definitions(self) -> Mapping[str, Expression]:
        formulas = (
            ("carreau_yasuda", carreau_yasuda(*self.keys.carreau_yasuda)),
            ("casson", casson(*self.keys.casson)),
        )
        return names_of_flow(self.case, formulas)


def carreau_yasuda(at_rest: float, sheared: float, time: float, bend: float, index: float) -> str:
    """The Carreau-Yasuda viscosity, as an expression."""
    thinning = f"(1 + ({time} * {_SHEAR_RATE})^{bend})^{(index - 1) / bend}"
    return f"{sheared} + {at_rest - sheared} * {thinning}"


def casson(sheared: float, yield_stress: float) -> str:
    """Casson's viscosity, as an expression."""
    return f"({sheared**0.5} + sqrt({yield_stress} / {_SHEAR_RATE}))^2"
