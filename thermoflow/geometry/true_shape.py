"""The shape that a mesh stands for, as it is kept beside the mesh for `mesh.refine`."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self, TypeAlias

import h5py
import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.language import numeric
from thermoflow.language.expression import Expression, Node


@dataclass(frozen=True)
class Model:
    """A solid or a flat shape as Gmsh writes it."""

    text: str
    suffix: str
    """That of a file with this text: `.brep` or `.geo`."""
    plane: tuple[int, float] | None
    """Of a flat shape: the model's axis that the mesh lacks, and where along it the shape lies."""
    scale: float = 1.0
    """Turns the model's lengths into the mesh's."""

    def scaled(self, factor: float) -> Self:
        return replace(self, scale=self.scale * factor)


@dataclass(frozen=True)
class Triangles:
    """A surface of triangles, in smooth faces that are numbered from 1."""

    corners: Array
    """Over (triangle, corner, axis)."""
    faces: NDArray[np.int64]
    borders: Array
    """The edges between two faces, over (edge, end, axis)."""
    neighbours: NDArray[np.int64]
    """The two faces beside each of those, the lower number first."""
    caps: NDArray[np.int64]
    """The faces that were added to close open ends."""

    def scaled(self, factor: float) -> Self:
        return replace(self, corners=self.corners * factor, borders=self.borders * factor)


TrueSurface: TypeAlias = Model | Triangles


@dataclass(frozen=True)
class Displacement:
    """`mesh.displacement`, with the parameters that it uses."""

    formula: Expression
    parameters: Mapping[str, Expression]

    @classmethod
    def of(cls, formula: Expression, parameters: Mapping[str, Expression]) -> Self:
        used = formula.reach(parameters)
        return cls(formula, {name: value for name, value in parameters.items() if name in used})

    def applied_to(self, points: Array) -> Array:
        """Where it takes some points. Raises ValueError if it has no value there."""
        known = dict(zip("xyz", points.T, strict=False))
        moves = numeric.evaluate(self.formula, self.parameters, known)
        if not isinstance(moves, list) or len(moves) != points.shape[1]:
            raise ValueError(f"expected a list of {points.shape[1]} expressions")
        moved = points + np.column_stack([np.broadcast_to(move, len(points)) for move in moves])
        if not np.isfinite(moved).all():
            raise ValueError("it is not finite at every vertex")
        return moved


def write_surface(file: h5py.File, surface: TrueSurface) -> None:
    if isinstance(surface, Model):
        file["true_model"] = json.dumps(asdict(surface))
        return
    for name, values in vars(surface).items():
        file[f"true_triangles/{name}"] = values


def read_surface(file: h5py.File) -> TrueSurface | None:
    if "true_model" in file:
        return Model(**json.loads(file["true_model"][()]))
    if "true_triangles" in file:
        return Triangles(**{name: values[()] for name, values in file["true_triangles"].items()})
    return None


def write_displacement(file: h5py.File, displacement: Displacement) -> None:
    """One that calls a Python function cannot be written, and is left out."""
    trees = [value.tree for value in (displacement.formula, *displacement.parameters.values())]
    if not any(node.operation == "python" for tree in trees for node in tree.walk()):
        file["displacement"] = json.dumps(asdict(displacement))


def read_displacement(file: h5py.File) -> Displacement | None:
    def node(table: dict[str, Any]) -> Node:
        return Node(table["operation"], tuple(map(node, table["operands"])), table["value"])

    if "displacement" not in file:
        return None
    stored = json.loads(file["displacement"][()])
    parameters = {name: Expression(node(v["tree"])) for name, v in stored["parameters"].items()}
    return Displacement(Expression(node(stored["formula"]["tree"])), parameters)
