"""The list of all features, from which the schema of case files is composed."""

from pkgutil import resolve_name

from thermoflow.physics.base.feature import Feature

# Each is "module:class". A checkpoint stores the features' unknowns in this order, so add at the
# end, and never reorder.
_REGISTERED = (
    "fluid:Fluid",
    "boundaries.opening:Backflow",
    "scalar:Scalar",
    "weak_term:WeakTerm",
    "rheology:Rheology",
    "blood_damage:BloodDamage",
    "conservation_law:ConservationLaw",
    "boundaries.value:Value",
    "boundaries.flux:Flux",
    "boundaries.opening:Opening",
    "boundaries.inflow:Inflow",
    "boundaries.weak_value:WeakValue",
    "boundaries.moving_wall:MovingWall",
    "boundaries.membrane:Membrane",
    "boundaries.windkessel:Windkessel",
    "turbulence:Turbulence",
    "turbulence:EddyMixing",
    "boundaries.opening:OpeningStress",
    "scalar_bounds:ScalarBounds",
    "valve:Valve",
    "circulation:LumpedState",
    "averages:Average",
    "averages:WallIndices",
    "solid:Solid",
    "boundaries.slip:Slip",
    "scalar_outflux:Outflux",
)
FEATURES: list[type[Feature]] = [resolve_name(f"thermoflow.physics.{name}") for name in _REGISTERED]
