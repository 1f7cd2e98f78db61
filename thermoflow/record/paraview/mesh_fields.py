"""What a frame of a case on a mesh holds, in either format."""

import firedrake as fd

from thermoflow.core.spaces import node_degree
from thermoflow.elements.problem import ElementProblem
from thermoflow.record.outputs import Outputs


class MeshFields:
    """Called, it gives the unknowns and the features' outputs at the step that is being shown."""

    def __init__(self, problem: ElementProblem) -> None:
        self._unknowns = [variable.function for variable in problem.variables.values()]
        self._outputs = Outputs(problem.discretisation)
        # Meshes for projection are large, and quadratic cells would take eight times the room.
        linear = all(node_degree(field.space) == 1 for field in problem.variables.values())
        self.degree = 1 if linear and problem.case.time.scheme == "projection" else 2
        """That of the cells which are written."""

    def __call__(self) -> list[fd.Function]:
        return [*self._unknowns, *self._outputs()]
