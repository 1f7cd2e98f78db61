"""A shape's walls as results.nc holds them, with the objective's sensitivity on them."""

import firedrake as fd
import numpy as np
import ufl

from thermoflow.builder.shaping import displacement_at, shape_of
from thermoflow.core.arrays import Array
from thermoflow.core.exchange import Stretches
from thermoflow.elements.model.motion import Motion
from thermoflow.geometry.shaped.domain import ShapedDomain
from thermoflow.linalg.ordering import number_nodes
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.store.extra_array import ExtraArray
from thermoflow.store.stored_shape import OTHERS, StoredWall

# A vertex whose moves sweep less than this share of what its facets' would cannot move the wall.
LEAST_SWEEP = 0.1


def wall_arrays(
    name: str, domain: ShapedDomain, on: list[str], sensitivity: Array | None
) -> dict[str, ExtraArray]:
    """Those of the free walls, which `on` names, and in 2D of the other boundaries. Collective."""
    free = domain.places.patches(on)
    arrays = _stored_wall(domain, free, sensitivity).arrays(name)
    others = domain.places.patches(list(domain.places.boundaries)) - free
    if domain.dimension == 2 and others:
        arrays |= _stored_wall(domain, others).arrays(OTHERS[name])
    return arrays


def _stored_wall(
    domain: ShapedDomain, patches: frozenset[int], sensitivity: Array | None = None
) -> StoredWall:
    """This rank's stretch of some facets, sorted by position. Collective.

    `sensitivity` is over the domain's `points`.
    """
    facets, _ = domain.facets(patches)
    numbers = number_nodes(domain.comm, domain.bounds, domain.points[facets].mean(axis=1))
    stretches = Stretches.even(domain.comm, domain.comm.allreduce(len(facets)))
    return StoredWall(
        stretches.place(domain.points[facets], numbers),
        None if sensitivity is None else stretches.place(sensitivity[facets], numbers),
    )


def wall_sensitivity(problem: DiscreteProblem, control: Array) -> Array:
    """The density s in dJ = integral of s (V.n) over the free walls, at the domain's `points`.

    V is a small displacement of the walls, and n points out of the domain. At a vertex, s is the
    change in J over the volume that its move along n sweeps. It takes a gradient. Collective.
    """
    problem.gradient(control)
    shape = shape_of(problem)
    vertices, domain = shape.vertices, shape.vertices.domain
    outward = ufl.dot(fd.TestFunction(vertices.vectors), fd.FacetNormal(domain.mesh))
    swept = Motion(displacement_at(problem, control)).form(outward * domain.measure(vertices.on, 2))
    areas = fd.assemble(swept).dat.data_ro
    free, forces = vertices.projected(areas), shape.wall_forces()
    squares = (free**2).sum(axis=1)
    moves = squares > LEAST_SWEEP**2 * (areas**2).sum(axis=1)
    density = fd.Function(vertices.space)
    density.dat.data_wo[:] = np.where(
        moves, (forces * free).sum(axis=1) / np.where(moves, squares, 1), np.nan
    )
    return vertices.at_points(density)
