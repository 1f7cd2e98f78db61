"""`[lattice]`."""

from typing import Annotated, Literal

from pydantic import Field

from thermoflow.language.section import Section
from thermoflow.language.values import NonNegative, Numbers, Positive


class Lattice(Section):
    """Settings of the lattice Boltzmann method, which `time.scheme = "lattice_boltzmann"` selects.
    The method carries each scalar as populations that move from cell to cell and then collide.
    Other schemes ignore this table.
    """

    walls: Literal["specular", "bounce_back"] = "specular"
    """How a wall reflects the populations that reach it. `"specular"` mirrors them, so that they
    keep their motion along the wall. `"bounce_back"` sends them back the way they came, and is only
    of first order.
    """
    collision: Literal["moments", "projected"] | None = None
    """How the populations relax toward equilibrium. `"moments"`, the default in 2D, gives each of
    their moments a rate of its own. `"projected"`, the only choice in 3D, relaxes the flux as the
    diffusivity requires, and all else at one rate.
    """
    rates: Numbers = [1.0]
    """The relaxation rates of the moments that the diffusivity does not fix, as pure numbers
    between 0 and 2. Give one for all. The collision `"moments"` also takes six: for the energy, its
    square, its fluxes along x and y, and the normal and the shear stress.
    """
    second_moment: Annotated[Positive, Field(le=2)] = 1.0
    """A factor, up to 2, on the second moment of the equilibrium, that is, on the lattice's squared
    speed of sound. The flux's relaxation rate makes up for it, so it changes the scheme's error and
    stability, but not the diffusivity.
    """
    floor: NonNegative = 1e-4
    """The least value to which a diffusivity that varies may fall, as the pure number diffusivity *
    step / cell^2. It keeps the scheme damped where the diffusivity vanishes, and changes nothing
    above three times this value.
    """
