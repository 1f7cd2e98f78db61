"""A case's names on a mesh: a variable for each unknown, and its expressions in terms of those."""

from collections.abc import Mapping
from contextlib import suppress

import firedrake as fd
import ufl
from ufl.classes import Expr, ScalarValue

from thermoflow.case.data.recording import Recording
from thermoflow.case.loader import CaseFile
from thermoflow.case.references import definitions, felt_states, regions_used
from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.shape import SHAPE
from thermoflow.core.errors import CaseError
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.inputs import Inputs
from thermoflow.elements.model.motion import Motion
from thermoflow.elements.model.slabs import MeshSlab, SlabFinder
from thermoflow.elements.model.spaces import Spaces, element_of
from thermoflow.geometry.domain import Domain, Measure, On
from thermoflow.language.expression import Expression, ExpressionError
from thermoflow.language.names import CELL_SIZE
from thermoflow.physics.base.step import SlabPlace
from thermoflow.physics.base.unknowns import DISPLACEMENT, Unknown
from thermoflow.problem.translate import Translator, control_shapes, shape_problems

Values = Mapping[str, Expr]
"""What some names stand for."""


class Discretisation:
    """The variables from which all forms of a case are made. It holds no equation."""

    def __init__(
        self, source: CaseFile, domain: Domain, recordings: Mapping[str, Recording]
    ) -> None:
        self.case = case = source.case
        self.domain, self.space = domain, Spaces(case, domain)
        quadratic = any(element_of(case, name) == "quadratic" for name in case.fields)
        self.dx = domain.measure(None, 5 if quadratic else 3)
        """Exact for convection, the term of highest degree that holds no expression of the case."""
        self.workspace = _workspace(case, domain, self.dx)
        self.frequency = fd.Constant(0 if case.time.steady else 1 / case.time.weight)
        self._constants: dict[float, fd.Constant] = {}
        self._regions = {name: domain.indicator([name]) for name in regions_used(case)}

        pressure_last = sorted(case.fields, key=lambda name: name == "pressure")
        self.fields = {name: self._variable(case.unknowns[name]) for name in pressure_last}
        auxiliaries = case.auxiliaries
        shaped = {name: self._variable(u) for name, u in auxiliaries.items() if not u.like}
        self.unknowns = self.fields | shaped
        self.stand_in = self.workspace.variable(self.space(), "component")
        """It stands for any one component of the velocity."""

        self.inputs = Inputs(source, self.workspace, self.space, recordings)
        for name, shape in control_shapes(case, self.translator()).items():
            self.inputs.add_control(name, shape)
        self.shape = self.inputs.controls[SHAPE] if case.shape else None
        """The displacement that gives the mesh its shape. That of moving walls adds to it."""
        self.motion = self._motion()
        self.unknowns |= {name: self._variable(u) for name, u in auxiliaries.items() if u.like}
        self.solved_for = self.unknowns | {
            u.stands_for: self.unknowns[name] for name, u in auxiliaries.items() if u.stands_for
        }
        """The variable that each unknown's equation gives."""
        self.felt = felt_states(case)
        self.predicted = {
            law.name: self._variable(auxiliaries[law.name]) for law in case.evolutions if self.felt
        }
        """If the equations feel any state: each one, as it is predicted before they are solved."""
        self._slabs: dict[SlabPlace, MeshSlab] = {}
        of_quantities = self.translator({name: fd.Constant(1.0) for name in case.quantities})
        if problems := [*shape_problems(case, self.translator(), of_quantities)]:
            raise CaseError(*problems)

    def translator(self, values: Values | None = None, midway: bool = False) -> Translator:
        """It turns expressions into UFL. An unknown means its new value, unless it is in `values`.

        The time, the data and the controls are those at the end of a step, or `midway` through it.
        """
        domain = self.domain
        symbols = {
            **({} if CELL_SIZE in self.case.parameters else {CELL_SIZE: domain.cell_size}),
            **dict(zip("xyz", fd.SpatialCoordinate(domain.mesh), strict=False)),
            "n": fd.FacetNormal(domain.mesh),
            **self._regions,
            **(self.inputs.midway if midway else self.inputs.at_end),
            **{name: variable.function for name, variable in self.unknowns.items()},
            **(values or {}),
        }
        return Translator(definitions(self.case), symbols, domain.dimension, domain.radius)

    def coefficient(self, expression: Expression, values: Values, midway: bool = False) -> Expr:
        """A number or a tensor, as UFL in which a plain number has become a `constant`."""
        value = self.translator(values, midway).tensor(expression)
        return self.constant(float(value)) if isinstance(value, ScalarValue) else value

    def constant(self, value: float) -> fd.Constant:
        """A number that no kernel has built in. Forms with the same ones share matrices."""
        return self._constants.setdefault(value, fd.Constant(value))

    def measure(self, on: On = None) -> Measure:
        """The measure for integrands that hold an expression of the case."""
        return self.domain.measure(on, self.case.solver.quadrature_degree)

    def moved(self, form: ufl.Form) -> ufl.Form:
        """An integral over the mesh as it has moved, written over the mesh at rest."""
        return self.motion.form(form) if self.motion else form

    def moved_value(self, value: Expr) -> Expr:
        """A value on the mesh as it has moved, written on the mesh at rest."""
        return self.motion.value(value) if self.motion else value

    def slab(self, placement: SlabPlace) -> MeshSlab:
        """It is found once."""
        if placement not in self._slabs:
            finder = SlabFinder(self.domain, self.space, self.workspace, placement)
            self._slabs[placement] = finder.slab()
        return self._slabs[placement]

    def _motion(self) -> Motion | None:
        walls = self.unknowns[DISPLACEMENT.name] if self.case.moves else None
        parts = [part.function for part in (self.shape, walls) if part]
        return Motion(sum(parts[1:], parts[0])) if parts else None

    def _variable(self, unknown: Unknown) -> Variable:
        shape: tuple[int, ...] = (self.domain.dimension,) if unknown.vector else ()
        if unknown.like:
            with suppress(ExpressionError):  # The check of all shapes reports it, with its key.
                shape = self.translator()(unknown.like, None).ufl_shape
        return self.workspace.variable(self.space(shape, unknown.element), unknown.name)


def _workspace(case: ParsedCase, domain: Domain, dx: Measure) -> Workspace:
    """Our own kernels serve projection for their speed, and compile large moving forms fast.

    Forms are large in 3D, and where steps have closing stages. The kernels leave no need for
    matrices of affine terms.
    """
    is_large = domain.dimension == 3 or any(unknown.late for unknown in case.auxiliaries.values())
    wanted = case.time.scheme == "projection" or ((case.moves or case.shape) and is_large)
    if not wanted or domain.quadrilateral:
        return Workspace(dx, frugal=domain.dimension == 3)
    from thermoflow.elements.forms.kernels.assemblers import MeshKernels

    return Workspace(dx, frugal=True, kernels=MeshKernels(domain.mesh))
