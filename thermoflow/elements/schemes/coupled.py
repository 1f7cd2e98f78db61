"""The coupled scheme: all fields at once, by BDF1, BDF2, Crank-Nicolson or at steady state."""

from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.step import ElementStep
from thermoflow.elements.model.system import System, updates
from thermoflow.elements.schemes.scheme import Scheme
from thermoflow.elements.solvers.presets import is_direct
from thermoflow.linalg.options.user import user_options


class Coupled(Scheme):
    """One step does this:

    1. Move the mesh, if it moves.
    2. Solve the sum of all features' residuals, with the quantities that drive any states.
    3. Update the unknowns that follow from the flow without a solve.
    4. Solve for the scalars that no other equation feels.

    Convection is implicit, or linearly implicit: the convecting velocity, and the fields in the
    viscosity and diffusivities, are then extrapolated from earlier steps. A steady case has one
    step, for which the initial values are only Newton's first guess.
    """

    def remembered(self) -> list[str]:
        if self.case.time.steady:
            return []
        unknowns = self.case.unknowns
        return [name for name in self.discretisation.unknowns if unknowns[name].remembered]

    def leading(self) -> list[Variable]:
        return list(self.discretisation.fields.values())

    def solves(self, step: ElementStep) -> list[Stage]:
        step = self._with_time_levels(step)
        motion = self.mesh.stages(step) if self.mesh else []
        step, system = self.states.seen(step, self.states.coupling), System(self.conditions)
        for quantity in self.states.coupling:
            system.equations |= self.states.equation(step, quantity)
        for name in self._with_equations(step):
            system.add(self._as_seen_by(name, step), name)
        passive = self._split_off_passive_scalars(system)
        return [*motion, system.stage("coupled"), *updates(step), *passive]

    def _with_time_levels(self, step: ElementStep) -> ElementStep:
        """Choose the value for which each field's equation holds, and the value that convects."""
        assert step.levels
        earlier = step.extrapolated
        evolving = [name for name in self.discretisation.fields if name in earlier]
        step = step.with_fields({n: step.levels.acting(n, step.new(n)) for n in evolving})
        if self.case.time.convection == "linearly_implicit":
            return step.with_lagged({name: earlier[name] for name in evolving})
        return step

    def _with_equations(self, step: ElementStep) -> list[str]:
        """The unknowns that are solved for. Solvers need the pressure last."""
        having_terms = {name for feature in step.features for name in feature.residuals()}
        names = [name for name in self.discretisation.unknowns if name in having_terms]
        return sorted(names, key=lambda name: name == "pressure")

    def _as_seen_by(self, name: str, step: ElementStep) -> ElementStep:
        if name in self._confined and self.case.flow:
            return step.with_lagged({"velocity": step.field("velocity")})
        return step

    @property
    def _confined(self) -> list[str]:
        """The scalars that the new velocity carries.

        An extrapolated one would take them through moving walls or shut valves.
        """
        if self.mesh:
            return list(self.case.scalars)
        return [name for feature in self.case.features for name in feature.confined]

    def _split_off_passive_scalars(self, system: System) -> list[Stage]:
        """A scalar that nothing else feels is solved afterward: the same answer, for less.

        Iterations gain nothing by that, unless the new velocity carries a scalar, which would make
        the whole system nonlinear. A method that the user chooses is meant for the whole system.
        """
        size = system.stage("coupled").without_reactions().size
        factored = is_direct(self.case, self.discretisation.domain.dimension, size)
        chosen = user_options(self.case.solver, "coupled").choose_method
        if not (self._confined or (factored and not chosen)):
            return []
        later: list[Stage] = []
        for name in reversed(self.case.scalars):
            scalar = self.discretisation.solved_for[name]
            if self._is_passive(scalar, system):
                later.insert(0, system.remove(scalar).stage(name))
        return later

    def _is_passive(self, scalar: Variable, system: System) -> bool:
        inputs_of = self.discretisation.workspace.inputs
        others = [terms for unknown, terms in system.equations.items() if unknown is not scalar]
        return bool(others) and not any(scalar in inputs_of(t) for terms in others for t in terms)
