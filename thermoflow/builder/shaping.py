"""The mesh of a problem with `[shape]`, as a control has shaped it and as it is made anew."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import firedrake as fd

from thermoflow.builder.build import build_domain
from thermoflow.case.loader import CaseFile
from thermoflow.case.sections.geometry import Mesh
from thermoflow.core.arrays import Array
from thermoflow.elements.controls.shape.control import ShapeControl
from thermoflow.elements.controls.shape.moments import Totals
from thermoflow.elements.controls.shape.trials import RejectedShapeError
from thermoflow.elements.problem import ElementProblem
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.shaped.distortion import Distortion, distortion
from thermoflow.geometry.shaped.domain import ShapedDomain
from thermoflow.problem.problem import DiscreteProblem


def shape_of(problem: DiscreteProblem) -> ShapeControl:
    assert isinstance(problem, ElementProblem) and problem.controls.shape
    return problem.controls.shape


def displacement_at(problem: DiscreteProblem, control: Array) -> fd.Function:
    """That of the whole mesh. It raises RejectedShapeError for an unsound shape. Collective."""
    problem.choose(control)
    shape_of(problem).load()
    return shape_of(problem).variable.function


def is_rejection(error: Exception | None) -> bool:
    """Whether a trial has failed for its shape, before any solve."""
    return isinstance(error, RejectedShapeError)


def is_sound(problem: DiscreteProblem, control: Array) -> bool:
    try:
        displacement_at(problem, control)
    except RejectedShapeError:
        return False
    return True


def distortion_at(problem: DiscreteProblem, control: Array) -> Distortion:
    return distortion(shape_of(problem).vertices.domain, displacement_at(problem, control))


def shaped_domain(problem: DiscreteProblem, control: Array) -> ShapedDomain:
    return ShapedDomain(shape_of(problem).vertices.domain, displacement_at(problem, control))


@dataclass(frozen=True)
class NewMesh:
    """A saved mesh that takes the place of a case's own, with what it inherits from that."""

    path: Path
    scale: float
    """The shape's typical displacement."""
    totals: Totals | None
    """The volume and the centroid that are kept."""

    @classmethod
    def succeeding(cls, problem: DiscreteProblem, path: Path) -> "NewMesh":
        shape = shape_of(problem)
        return cls(path, shape.typical_size, shape.moments.totals if shape.moments else None)

    @classmethod
    def restore(cls, record: dict[str, Any], path: Path) -> "NewMesh":
        return cls(path, record["scale"], record["totals"] and Totals(**record["totals"]))

    def record(self) -> dict[str, Any]:
        """Its entry in a checkpoint."""
        return {"scale": self.scale, "totals": self.totals and asdict(self.totals)}

    def domain(self, source: CaseFile, like: DiscreteProblem) -> Domain:
        mesh = Mesh(file=str(self.path.resolve()), axisymmetric=source.case.mesh.axisymmetric)
        case = source.case.model_copy(update={"mesh": mesh})
        domain = build_domain(replace(source, case=case), like.comm)
        assert isinstance(domain, Domain)
        return domain

    def source(self, source: CaseFile) -> CaseFile:
        """The case on it. The file's name tells the runs that give its data of another mesh."""
        case = source.case
        assert case.shape
        changes = {
            "mesh": case.mesh.model_copy(update={"file": str(self.path.resolve())}),
            "shape": case.shape.model_copy(update={"scale": case.shape.scale or self.scale}),
        }
        return replace(source, case=case.model_copy(update=changes))

    def hand_down(self, problem: DiscreteProblem) -> None:
        """Let a problem on it keep the first mesh's volume and centroid."""
        if self.totals and (moments := shape_of(problem).moments):
            moments.aim_at(self.totals)
