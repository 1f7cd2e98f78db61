"""The damage that shear does to blood, and how long blood stays: names and scalars of `[blood]`.

Under a constant stress tau, the index of haemolysis after a time t is H = C tau^a t^b, in per cent.
So the damage D = H^(1/b) grows at a rate that depends on the stress alone, and the flow carries it:

    dD/dt + u.grad D = C^(1/b) tau^(a/b)

A platelet's activation is the stress that it has met, summed over time. Under a closure, both take
the stress that would dissipate all that the eddies do too:   tau^2 = 2 mu (mu + mu_t) S:S.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool

from thermoflow.language.expression import ZERO, Expression, parse
from thermoflow.language.section import Section
from thermoflow.language.values import Count, Formula, Names, Positive, word_or_numbers
from thermoflow.physics.base.feature import Feature, Implied
from thermoflow.physics.fluid import names_of_flow
from thermoflow.physics.turbulence import eddy_viscosity_of

# C, a and b, for stresses in pascals and times in seconds.
POWER_LAWS = {
    "giersiepen": (3.62e-5, 2.416, 0.785),
    "zhang": (1.228e-5, 1.9918, 0.6606),
    "song": (1.8e-6, 1.991, 0.765),
}
PowerLaw = Annotated[Any, word_or_numbers(tuple(POWER_LAWS), "C", "a", "b")]
# Each scalar's source and initial value. Fresh blood has none of any.
_SCALARS = {
    "damage": ("damage_rate", 0),
    "age": (1, 0),
    "dye": (None, 1),
    "activation": ("shear_stress", 0),
}
# The state that bounds the age where beats repeat, since `t` then begins anew with each.
ELAPSED = "elapsed_time"


class BloodDamageKeys(Section):
    """The keys of `[blood]` for damage and washout."""

    haemolysis: PowerLaw = "giersiepen"
    """The power law for the damage to red cells: haemolysis in per cent = C stress^a time^b, with
    the stress in Pa and the time in s. Give the constants as `[C, a, b]`, or name a published set:
    `"giersiepen"`, `"zhang"` or `"song"`.
    """
    low_shear_rate: Positive = 500.0
    """The shear rate, in 1/s, below which blood counts as stagnant. The name `low_shear` is near 1
    well below this rate, and near 0 above it.
    """
    track: list[Literal["damage", "age", "dye", "activation"]] = []
    """The scalars that the blood carries along: its `"damage"`, its `"age"` since it entered, a
    `"dye"` that marks the blood that was there at the start, and its platelets' `"activation"`.
    Each is added with SUPG, unless the case has a scalar of that name.
    """
    bounded: StrictBool = False
    """Whether the scalars in `track` are kept within their physical bounds: none is negative, the
    dye stays below 1, and the age stays below the time elapsed.
    """
    inlets: Names | None = None
    """The boundaries through which fresh blood enters. The scalars in `track` are 0 in that blood.
    """
    diffusivity: Formula = ZERO
    """The diffusivity of the scalars in `track`, in m^2/s."""
    degree: Annotated[Count, Field(le=2)] = 1
    """The degree of the elements for the scalars in `track`: 1 for linear, or 2 for quadratic."""


class BloodDamage(Feature):
    """Its equations are those of ordinary scalars, which it adds to the case."""

    table = "blood"
    keys: BloodDamageKeys
    cures = {
        **dict.fromkeys(("shear_stress", "damage_rate", "low_shear"), "add a [blood] table"),
        **{name: f'define it, or add "{name}" to blood.track' for name in _SCALARS},
        "haemolysis": 'add "damage" to blood.track',
    }

    @property
    def confined(self) -> Sequence[str]:
        return self.keys.track

    def problems(self) -> Iterator[str]:
        if self.keys.track and not self.keys.inlets:
            yield "blood.inlets: missing; name the boundaries through which fresh blood enters"
        if self.keys.bounded and (self.case.time.steady or self.keys.degree == 2):
            yield "blood.bounded: it needs steps in time and blood.degree = 1; remove it"
        if self.case.time.steady and "dye" in self.keys.track:
            yield "blood.track: a steady flow has washed out all dye; track the age"

    def definitions(self) -> Mapping[str, Expression]:
        factor, of_stress, of_time = self._power_law
        has_closure = self.case.flow and self.case.flow.turbulence != "none"
        acting = "sqrt(viscosity * (viscosity + eddy_viscosity))" if has_closure else "viscosity"
        formulas = {
            "shear_stress": f"{acting} * shear_rate",
            "damage_rate": f"{factor ** (1 / of_time)} * shear_stress^{of_stress / of_time}",
            "low_shear": f"1 / (1 + (shear_strain / {self.keys.low_shear_rate**2})^4)",
        }
        if "damage" in self.case.scalars:
            formulas["haemolysis"] = f"(damage^2 + 1e-60)^{of_time / 2}"
        names = names_of_flow(self.case, tuple(formulas.items()))
        if not has_closure:
            return names
        eddies = {"eddy_viscosity": eddy_viscosity_of(self.case)}
        return {name: value.substituted(eddies) for name, value in names.items()}

    def implied(self) -> Implied:
        """A scalar of the case's own takes precedence over a tracked one of its name."""
        names = [name for name in self.keys.track if name not in self.case.scalars]
        boundaries: dict[str, dict[str, Any]] = {}
        if self.keys.inlets and names:
            fresh: dict[str, Any] = {name: {"value": 0, "inflow_only": True} for name in names}
            boundaries["blood.inlets"] = {"on": self.keys.inlets, **fresh}
        is_timed = self._is_bounded and "age" in names and self.case.repeats
        return Implied(
            parameters={"damage_exponent": parse(self._power_law[2])},
            scalars={name: self._scalar(name) for name in names},
            states={ELAPSED: {"rate": parse(1), "repeats": False}} if is_timed else {},
            boundaries=boundaries,
        )

    @property
    def _power_law(self) -> Sequence[float]:
        law = self.keys.haemolysis
        return POWER_LAWS[law] if isinstance(law, str) else law

    @property
    def _is_bounded(self) -> bool:
        return self.keys.bounded and self.keys.degree == 1 and not self.case.time.steady

    def _scalar(self, name: str) -> dict[str, Any]:
        source, initial = _SCALARS[name]
        uppers = {"dye": parse(1), "age": parse(ELAPSED if self.case.repeats else "t")}
        bounds = {"lower": ZERO, "upper": uppers.get(name)} if self._is_bounded else {}
        return bounds | {
            "diffusivity": self.keys.diffusivity,
            "source": None if source is None else parse(source),
            "initial": parse(initial),
            "stabilisation": "supg",
            "degree": self.keys.degree,
            "renewed": name == "dye",
        }
