"""The values that a case's boundary conditions prescribe."""

from collections.abc import Sequence

import ufl
from ufl.classes import Expr, Zero

from thermoflow.case.references import names_used
from thermoflow.elements.forms.stage import Pocket, Prescription
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.model.step import ElementStep
from thermoflow.elements.model.walls.pockets import FluidNodes
from thermoflow.elements.model.walls.sliding import SlipWalls, sliding_boundaries
from thermoflow.geometry.domain import Domain
from thermoflow.language.names import AXIS
from thermoflow.physics.base.boundary import BoundaryFeature, on_boundaries
from thermoflow.physics.base.feature import Feature
from thermoflow.physics.base.step import boundaries_of


class Conditions:
    """Each method takes the features that are in force, as during one phase of the cycle."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation, case = discretisation, discretisation.case
        self.fluid = FluidNodes(discretisation)
        self.slip = SlipWalls(discretisation, sliding_boundaries(discretisation))
        states = {name: variable.function for name, variable in discretisation.predicted.items()}
        step, tables = ElementStep(discretisation).solving_for(**states), list(case.boundaries)
        features = [f for field in case.fields for f in on_boundaries(case.features, field)]
        self._values = {
            feature: value
            for feature in sorted(features, key=lambda feature: tables.index(feature.name))
            if (value := feature.boundary_value(step)) is not None
        }

    def unbraked(self) -> str | None:
        """A complaint, if nothing keeps a steady flow from gliding along slip walls as a whole."""
        case, domain = self.discretisation.case, self.discretisation.domain
        if not (case.time.steady and self.slip.on) or domain.solids:
            return None
        sides = on_boundaries(case.features)
        if self.values(case.features, "velocity") or any(side.unknowns() for side in sides):
            return None
        assert case.flow
        pushing = (feature for feature in case.features if "velocity" in feature.residuals())
        terms = [entry.expression for feature in pushing for entry in feature.entries()]
        used = (names_used(case, term) for term in terms if term is not case.flow.viscosity)
        if any("velocity" in names for names in used) or not self.slip.lets_all_glide():
            return None
        keys = ", ".join(side.key for side in sides if side.slides)
        return (
            f"{keys}: no wall has friction and no inflow is given, so nothing fixes the speed of "
            "a steady flow along them; give one wall velocity = 0, or give an inlet a flow_rate"
        )

    def values(self, features: Sequence[Feature], field: str) -> dict[BoundaryFeature, Expr]:
        """A field's values in the order written, whether they hold exactly or weakly."""
        in_force = on_boundaries(features, field)
        return {feature: value for feature, value in self._values.items() if feature in in_force}

    def prescriptions(
        self, features: Sequence[Feature], field: str, unknown: Variable | None = None
    ) -> list[Prescription]:
        """The values that hold exactly, for a field's own variable or for another `unknown`.

        Where two meet, the later holds. So solids and walls at rest come last, then the axis.
        """
        discretisation = self.discretisation
        domain = discretisation.domain.fluid if field == "velocity" else discretisation.domain
        unknown = unknown or discretisation.unknowns[field]
        found = [
            Prescription(
                unknown,
                discretisation.moved_value(value),
                domain.nodal_measure(feature.on, unknown.space),
            )
            for feature, value in self.values(features, field).items()
            if not any(sibling.holds_weakly for sibling in feature.siblings)
        ]
        if field != "velocity":
            return found
        found.sort(key=lambda prescription: isinstance(prescription.value, Zero))
        return found + in_solids(discretisation.domain, unknown) + on_axis(domain, unknown)

    def floating(self, features: Sequence[Feature]) -> list[Pocket]:
        """Where the equations leave the pressure's level open, as in a closed rigid domain."""
        if not self.discretisation.case.has_pressure:
            return []
        setting = (feature for feature in on_boundaries(features) if feature.sets_pressure)
        return self.fluid.sealed(boundaries_of(setting))


def in_solids(domain: Domain, vector: Variable) -> list[Prescription]:
    """Zero throughout the solids, if there are any, and so on their surface too."""
    if not domain.solids:
        return []
    nodes = domain.nodal_measure(domain.solids, vector.space)
    return [Prescription(vector, ufl.zero(domain.dimension), nodes)]


def on_axis(domain: Domain, vector: Variable) -> list[Prescription]:
    """No radial component on the axis, if the mesh is axisymmetric and reaches that."""
    if domain.radius is None or AXIS not in domain.places.boundaries:
        return []
    return [Prescription(vector, ufl.zero(2), domain.nodal_measure([AXIS], vector.space), axis=1)]
