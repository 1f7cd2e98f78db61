"""What priors add to a problem: terms of its objective, and a metric for its optimiser."""

from thermoflow.core.arrays import Array
from thermoflow.elements.controls.controls import ElementControls
from thermoflow.problem.priors.gaussian import GaussianPrior
from thermoflow.problem.problem import DiscreteProblem


class PriorTerm:
    """The term NAME_prior. It sees all of a control's levels at once, so it counts at one step."""

    def __init__(self, prior: GaussianPrior, controls: ElementControls) -> None:
        self._prior, self._controls, self._control = prior, controls, controls[prior.control.name]

    def value(self) -> float:
        return self._prior.value(self._controls.assigned(self._control))

    def add_gradient(self, weight: float) -> None:
        gradient = self._prior.gradient(self._controls.assigned(self._control))
        self._controls.add_derivative(self._control, weight * gradient)

    def add_curvature(self, weight: float) -> None:
        values = self._controls.assigned(self._control)
        direction = self._controls.assigned(self._control, tangent=True)
        product = self._prior.hessian_product(values, direction)
        self._controls.add_derivative(self._control, weight * product, second=True)


class PriorMetric:
    """The priors' covariance, as the optimiser's preconditioner.

    In that metric the Hessian is the identity plus a term for each pattern that the data see. So
    the number of iterations depends on the data, and not on the mesh. A control without a prior
    counts as one whose deviation is its `scale`.
    """

    def __init__(self, problem: DiscreteProblem, controls: ElementControls) -> None:
        self._problem, self._controls = problem, controls
        self._at, self._length = controls.initial, 1.0

    def renew(self) -> None:
        """It is scaled so that a whole step would bring the linearised objective to zero."""
        self._at = control = self._problem.control
        gradient = self._problem.gradient(control)
        gradient = gradient * self._controls.free(control, gradient)
        fall = self._controls.dot(gradient, self._covariance_product(gradient))
        objective = abs(self._problem.objective(control))
        self._length = objective / fall if 0 < objective < fall else 1.0

    def precondition(self, gradient: Array, otherwise: Array) -> Array:
        return self._length * self._covariance_product(gradient)

    def _covariance_product(self, gradient: Array) -> Array:
        controls, roots = self._controls, self._controls.mass**0.5
        smoothed = controls.smooth(gradient / roots, self._problem.case.optimizer.smoothing) / roots
        parts, values = controls.split(smoothed), controls.split(self._at)
        for control, slopes in controls.split(gradient).items():
            if prior := controls.priors.get(control.name):
                white = prior.transposed_root_product(values[control], slopes)
                parts[control] = prior.root_product(values[control], white)
            else:
                parts[control] *= controls.comm.allreduce(control.mass.sum())
        return controls.projected(controls.join(parts), affine=False)
