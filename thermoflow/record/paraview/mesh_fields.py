"""What a frame of a case on a mesh holds, in either format."""

from functools import cached_property

import firedrake as fd
import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.spaces import node_degree
from thermoflow.elements.problem import ElementProblem
from thermoflow.geometry.domain import Domain
from thermoflow.record.outputs import Outputs
from thermoflow.record.paraview.derived import DerivedFields


class MeshFields:
    """Called, it gives the unknowns and all further fields at the step that is being shown."""

    def __init__(self, problem: ElementProblem, shaped: Domain | None = None) -> None:
        """They lie on the mesh of the `shaped` domain, if there is one."""
        self._shaped, self._domain = shaped, shaped or problem.domain
        self._unknowns = [variable.function for variable in problem.variables.values()]
        self._outputs = Outputs(problem.discretisation)
        # Meshes for projection are large, and quadratic cells would take eight times the room.
        linear = all(node_degree(field.space) == 1 for field in problem.variables.values())
        self.degree = 1 if linear and problem.case.time.scheme == "projection" else 2
        """That of the cells which are written."""
        self._derived = DerivedFields(problem.discretisation, self.degree)
        self._latest: list[fd.Function] = []

    def __call__(self) -> list[fd.Function]:
        self._latest = self._placed(self._derived())
        return [*self._placed([*self._unknowns, *self._outputs()]), *self._latest]

    def derived_sizes(self) -> dict[str, Array]:
        """The size of each derived field of the last call, at this rank's `derived_points`."""
        sizes = {}
        for function in self._latest:
            values = function.dat.data_ro.reshape(-1, function.function_space().value_size)
            sizes[function.name()] = np.linalg.norm(values, axis=1)
        return sizes

    @cached_property
    def derived_points(self) -> Array:
        return self._domain.node_coordinates(self._latest[0].function_space())

    def _placed(self, functions: list[fd.Function]) -> list[fd.Function]:
        if self._shaped:
            return [_copied_to(self._shaped.mesh, function) for function in functions]
        return functions


def _copied_to(mesh: fd.MeshGeometry, function: fd.Function) -> fd.Function:
    """The same values at the nodes of a mesh that differs only in its coordinates."""
    copy = fd.Function(fd.FunctionSpace(mesh, function.ufl_element()), name=function.name())
    copy.dat.data_wo[:] = function.dat.data_ro
    return copy
