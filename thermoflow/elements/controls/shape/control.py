"""The control `shape`. Its values are corrected, taken to the walls, and extended into the mesh."""

import math

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from thermoflow.case.sections.shape import SHAPE
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.core.parallel import on_all, on_any
from thermoflow.elements.controls.control import ElementControl
from thermoflow.elements.controls.shape.correction import Keeper, KeptShape
from thermoflow.elements.controls.shape.elasticity import Elasticity
from thermoflow.elements.controls.shape.freedoms import Freedoms, SplineLattice, WallVertices
from thermoflow.elements.controls.shape.moments import Moments
from thermoflow.elements.controls.shape.trials import require_sound
from thermoflow.elements.controls.shape.vertices import FreeVertices
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.solvers.presets import is_direct
from thermoflow.language.expression import ZERO, Expression, ExpressionError

# The default `scale`, as a share of the free walls' extent.
TYPICAL_SHARE = 0.05


class ShapeControl(ElementControl):
    """Its variable is the displacement of the whole mesh, which is the same at every step.

    So that is found once for each control, and its adjoint is summed over all steps before it is
    taken back to the values. The methods take this rank's own values, and are collective.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        case, domain = discretisation.case, discretisation.domain
        assert case.shape
        self.vertices = FreeVertices(discretisation, case.shape.on)
        counts = case.shape.lattice or []
        self._counts = counts * domain.dimension if len(counts) == 1 else counts
        super().__init__(discretisation, SHAPE)
        self.typical_size = case.shape.scale or TYPICAL_SHARE * self.vertices.extent
        self.settings = self.settings.model_copy(update={"scale": self.typical_size})
        if self._counts:
            self.sizes = self.sizes / math.prod(self._counts)
        else:
            self.sizes = self.sizes / domain.size(case.shape.on)
        self.mass = np.broadcast_to(self.basis.durations * self.sizes[:, None], self.shape)

        factored = is_direct(case, domain.dimension, self.variable.space.dim())
        self._elasticity = Elasticity(self.vertices, factored)
        self.freedoms: Freedoms = (
            SplineLattice(self.vertices, self._elasticity, self._counts)
            if self._counts
            else WallVertices(self.vertices, self._elasticity, self.nodes)
        )
        self._box = None if case.shape.box is None else np.array(case.shape.box)
        self.limits = self._limits()
        """The lower and the upper bound of each value."""
        self.moments = Moments(self.vertices, case.shape.keep) if case.shape.keep else None
        self._keeper: Keeper | None = None
        if self.moments:
            margin = self.typical_size
            self._keeper = Keeper(domain.comm, self.freedoms, self.moments, self.limits, margin)
        self._values: dict[bool, Array] = {}
        self._is_loaded = dict.fromkeys((False, True), False)
        self._correction: KeptShape | None = None
        self._sums: dict[bool, Array] = {}

    @property
    def node_space(self) -> fd.FunctionSpace:
        return self.vertices.space

    def sample(self, expression: Expression) -> Array:
        if not self.uniform:
            return super().sample(expression)
        if expression != ZERO:
            raise ExpressionError("a lattice takes no expression; leave it out")
        return np.zeros(self.shape)

    def effective(self, values: Array) -> Array:
        """The values as they act. Those need no further correction."""
        flat = KeptShape(self._keeper, values.ravel()).values if self._keeper else values.ravel()
        if not self.uniform:
            flat = self.freedoms.from_walls(self.freedoms.to_walls(flat))
        return flat.reshape(self.shape)

    def assign(self, values: Array, tangent: bool) -> None:
        """Choose the values, or the direction. A shape is judged only once it is loaded."""
        flat = values.ravel().copy()
        is_known = False in self._values and np.array_equal(flat, self._values[False])
        if tangent or not on_all(self._comm, is_known):
            self._values[tangent] = flat
            self._is_loaded[tangent] = self._is_loaded[True] = False

    def load(self, tangent: bool = False) -> None:
        """Set the variable, or its tangent. It raises RejectedShapeError for an unsound shape."""
        if self._is_loaded[tangent]:
            return
        values = self._values[tangent]
        if tangent:
            self.load()
            change = self._correction.tangent(values) if self._correction else values
            self.variable.tangent.set(self._extended(change))
        else:
            self._correction = KeptShape(self._keeper, values) if self._keeper else None
            values = self._correction.values if self._correction else values
            is_moved = on_any(self._comm, values.any())
            self.variable.set(self._extended(values) if is_moved else 0.0)
            if is_moved:
                require_sound(self.vertices, self.variable.function, self._box)
        self._is_loaded[tangent] = True

    def begin_collecting(self) -> None:
        self._sums = {second: np.zeros_like(self.variable.array) for second in (False, True)}

    def collect(self, second: bool) -> None:
        self._sums[second] += self.variable.second_adjoint if second else self.variable.adjoint

    def wall_forces(self, second: bool = False) -> Array:
        """What has been collected, as the derivative by each own vertex of the free walls."""
        return self._elasticity.gather(self._sums[second].reshape(self.vertices.own.shape))

    def collected(self, second: bool) -> Array:
        derivative = self.freedoms.from_walls(self.wall_forces(second))
        if self._correction and second:
            first = self.freedoms.from_walls(self.wall_forces())
            derivative = self._correction.second_adjoint(first, self._values[True], derivative)
        elif self._correction:
            derivative = self._correction.adjoint(derivative)
        return derivative.reshape(self.shape)

    def smooth(self, scaled: Array) -> Array:
        """See `Controls.smooth`. The metric is the elastic energy, in place of the mass."""
        roots = np.sqrt(self.sizes)[:, None]
        moves = self.freedoms.give_way((roots * scaled).ravel()).reshape(self.shape)
        return self._elasticity.typical_energy * roots * moves

    def _extended(self, values: Array) -> Array:
        return self._elasticity.extend(self.freedoms.to_walls(values)).ravel()

    def _form_of_values(self) -> tuple[int, ...]:
        return (self._domain.dimension * math.prod(self._counts),)

    def _limits(self) -> NDArray[np.float64]:
        places, bounds = self.freedoms.places, self.vertices.bounds
        if self._box is None:
            return np.outer([-np.inf, np.inf], np.ones_like(places))
        slack = 1e-9 * self.vertices.extent
        if (bounds[0] < self._box[0] - slack).any() or (bounds[1] > self._box[1] + slack).any():
            lower, upper = (", ".join(f"{end:.6g}" for end in corner) for corner in bounds)
            raise CaseError(
                f"shape.box: the free walls start outside it; widen it to [[{lower}], [{upper}]] "
                "or more"
            )
        gaps = np.tile(self._box, places.size // self._box.shape[1]) - places
        return np.array([gaps[0].clip(max=0), gaps[1].clip(min=0)])
