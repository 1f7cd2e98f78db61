"""The stages that make the mesh follow its walls."""

import math
from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from thermoflow.core.errors import SolveError
from thermoflow.elements.forms.loops import Vector
from thermoflow.elements.forms.stage import Componentwise, Prescription, Sliding, Stage
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.conditions import in_solids, on_axis
from thermoflow.elements.model.discretisation import Discretisation, Values
from thermoflow.elements.model.step import ElementStep
from thermoflow.elements.model.walls.normals import NodalFaces
from thermoflow.elements.model.walls.sliding import sliding_boundaries, stays
from thermoflow.geometry.arrays import describe
from thermoflow.language.names import AXIS
from thermoflow.physics.base.boundary import BoundaryFeature, on_boundaries
from thermoflow.physics.base.step import boundaries_of
from thermoflow.physics.base.unknowns import DISPLACEMENT, MESH_VELOCITY

# A cell that keeps less of its volume counts as inverted.
LEAST_VOLUME = 0.01


class InvertedError(SolveError):
    """The walls have crushed a cell."""


class MovingMesh:
    """The mesh's displacement. It is linear in each cell, so cells keep their straight sides."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, self._domain = discretisation, discretisation.domain
        self._unknown = discretisation.unknowns[DISPLACEMENT.name]
        vertices = discretisation.space((), "vertex")
        self._component = discretisation.workspace.variable(vertices, "component")
        self._cells = discretisation.space((), "uniform")
        self._walls = [f for f in on_boundaries(discretisation.case.features) if f.moves_mesh]
        slipping = sliding_boundaries(discretisation)
        self._guiding = [name for name in slipping if stays(discretisation, [name])]

    def initial_stage(self, carried: Values) -> Stage:
        """It puts the mesh where it is at t = 0, given what is `carried` over from another run."""
        step = ElementStep(self._discretisation)
        return self._extension(lambda wall: wall.initial_displacement(step, carried))

    def stages(self, step: ElementStep) -> list[Stage]:
        """The mesh's position at the end of a step, and then its velocity."""
        position = self._extension(lambda wall: wall.displacement(step))
        if not (rate := step.rate(DISPLACEMENT.name)):
            return [position]
        velocity = self._discretisation.unknowns[MESH_VELOCITY.name]
        everywhere = self._domain.nodal_measure(None, velocity.space)
        value = Prescription(velocity, rate.value, everywhere)
        return [position, Stage("mesh", {velocity: []}, [value])]

    def _extension(self, displacement_of: Callable[[BoundaryFeature], Expr]) -> Stage:
        """Laplace's equation carries the walls' displacement inward. Small cells are stiffer."""
        domain, unknown = self._domain, self._unknown
        values = [(wall.on, displacement_of(wall)) for wall in self._walls]
        if still := self._still_boundaries():
            values.append((still, ufl.zero(domain.dimension)))
        prescriptions = [
            Prescription(unknown, value, domain.fluid.nodal_measure(on, unknown.space))
            for on, value in values
        ]
        prescriptions += in_solids(domain, unknown) + on_axis(domain, unknown)
        terms = self._laplace(unknown)
        shared = Componentwise(unknown, self._component, self._laplace(self._component), terms)
        return Stage(
            "mesh",
            {unknown: terms},
            prescriptions,
            steady=True,
            componentwise=shared,
            elliptic=True,
            check=self._check,
        ).sliding(self._slidings)

    @cached_property
    def _slidings(self) -> list[Sliding]:
        """Nodes slide along slip walls as far as that leaves those in their shape."""
        if not self._guiding:
            return []
        faces = NodalFaces(self._domain.fluid, self._guiding, self._component.space)
        return [Sliding(self._unknown, faces.nodes, faces.planes())]

    def _laplace(self, unknown: Variable) -> list[ufl.Form]:
        domain, flow = self._domain, self._discretisation.case.flow
        slopes = fd.inner(fd.grad(unknown.function), fd.grad(fd.TestFunction(unknown.space)))
        assert flow
        softness = domain.cell_size ** (domain.dimension * flow.mesh_stiffening)
        return [slopes / softness * fd.dx(domain.mesh, degree=2)]

    def _still_boundaries(self) -> list[str]:
        """All that do not move, but for the axis and slip walls, along which the mesh may slide."""
        places = self._domain.places
        moving = places.patches([*boundaries_of(self._walls), *self._guiding])
        sliding = None if self._domain.radius is None else AXIS
        return [n for n, own in places.boundaries.items() if not own <= moving and n != sliding]

    def _check(self) -> None:
        ratios, comm = self._volumes.assemble(), self._domain.comm
        if not comm.allreduce(ratios.min(initial=1), op=min) > LEAST_VOLUME:
            centres = self._domain.node_coordinates(self._cells)
            _, centre = min(
                comm.allgather((ratios.min(initial=1), centres[np.argsort(ratios)[:1]].tolist()))
            )
            place = describe(np.array(centre), self._domain.bounds)
            raise InvertedError(f"the walls move so far that the cell at {place} would be inverted")

    @cached_property
    def _volumes(self) -> Vector:
        """Each cell's volume, over its volume at rest."""
        assert self._discretisation.motion
        mesh, test = self._domain.mesh, fd.TestFunction(self._cells)
        dimension = self._domain.dimension
        cells_in_cube = math.factorial(dimension) if mesh.ufl_cell().is_simplex else 1
        size = self._domain.cell_size**dimension / cells_in_cube
        return self._discretisation.workspace.vector(
            self._discretisation.motion.volume_ratio / size * test * fd.dx(mesh, degree=1)
        )
