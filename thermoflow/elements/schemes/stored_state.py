"""How a checkpoint holds the state of a scheme."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.spaces import holds_one_number
from thermoflow.elements.forms.loops import Vector
from thermoflow.elements.schemes.form_stepper import FormStepper
from thermoflow.geometry.domain import Domain
from thermoflow.linalg.ordering import Ordering
from thermoflow.store.checkpoints import Checkpoint


def ordering_of(domain: Domain, spaces: Sequence[fd.FunctionSpace]) -> Ordering:
    """That of an array which holds values in each of these spaces, one after another."""
    numbers = {space: domain.node_numbers(space) for space in dict.fromkeys(spaces)}
    return Ordering(domain.comm, [(1, numbers[space], space.value_size) for space in spaces])


def state_of_version_1(stepper: FormStepper, checkpoint: Checkpoint, group: str) -> Array:
    """That format holds a number as a field on the vertices: its mean over its own boundaries."""
    discretisation, shifts = stepper.scheme.discretisation, stepper.scheme.history.shifts
    domain, vertices = discretisation.domain, discretisation.space((), "vertex")
    spaces = [vertices if holds_one_number(v.space) else v.space for v in stepper.layout]
    (stored,) = checkpoint.vectors(group, ordering_of(domain, spaces))
    sizes = [fd.Function(space).dat.data_ro.size for space in spaces]
    parts = []
    for variable, part in zip(stepper.layout, np.split(stored, np.cumsum(sizes)), strict=False):
        if holds_one_number(variable.space):
            on = discretisation.case.unknowns[shifts.get(variable, variable).name].on
            weights = Vector(fd.TestFunction(vertices) * discretisation.measure(on)).assemble()
            total, size = domain.comm.allreduce(np.array([weights @ part, weights.sum()]))
            part = np.full(variable.array.size, total / size)
        parts.append(part)
    return np.concatenate(parts)
