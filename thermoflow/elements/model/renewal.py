"""The value that a renewed scalar takes as each beat begins."""

import firedrake as fd
import numpy as np
from ufl.classes import Expr
from ufl.domain import extract_domains

from thermoflow.case.references import names_used
from thermoflow.elements.forms.nodal import NodalValues
from thermoflow.elements.forms.stage import Prescription
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.model.spaces import function_with
from thermoflow.physics.base.unknowns import DISPLACEMENT


def renewed_value(discretisation: Discretisation, name: str, displacement: Expr | None) -> Expr:
    """The scalar's `initial`, at t = 0 and on the mesh as it then stands: at this `displacement`.

    It is interpolated at the nodes, as at the start of a run. One that depends on controls or on a
    moving mesh stays an expression, so that its derivatives follow.
    """
    initial, symbols = (
        discretisation.case.scalars[name].initial,
        dict(discretisation.inputs.at_start),
    )
    if displacement is not None:
        # The terms will be moved by the new displacement, which this takes back.
        shift = displacement - discretisation.unknowns[DISPLACEMENT.name].function
        symbols |= dict(
            zip("xyz", fd.SpatialCoordinate(discretisation.domain.mesh) + shift, strict=False)
        )
    value = discretisation.translator(symbols)(initial)
    varying = {*discretisation.inputs.controls, *("xyz" if discretisation.motion else "")}
    if not extract_domains(value) or names_used(discretisation.case, initial) & varying:
        return value
    unknown = discretisation.fields[name]
    everywhere = Prescription(
        unknown, value, discretisation.domain.nodal_measure(None, unknown.space)
    )
    values = np.zeros_like(unknown.array)
    NodalValues(discretisation.workspace, everywhere, slice(None)).add_to(values)
    return function_with(unknown.space, values)
