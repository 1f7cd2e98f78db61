"""TAO's methods, each with what it needs from us before an iteration."""

from abc import ABC, abstractmethod

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.case.sections.settings import Optimizer
from thermoflow.core.arrays import Array
from thermoflow.core.parallel import on_any
from thermoflow.linalg.garbage import Contexts
from thermoflow.linalg.petsc_options import Options
from thermoflow.linalg.vectors import wrap
from thermoflow.optimize.criteria import inner_tolerance
from thermoflow.optimize.curvature import Curvature
from thermoflow.optimize.local_problem import LocalProblem
from thermoflow.optimize.scales import control_length
from thermoflow.optimize.state import Point

# After a step that the solver's failure has shortened, the next is at most this many times as long.
REGROWTH = 2.0
# An iteration is given up once its trust region is this share of its first, and of the controls.
SMALLEST_REGION = 1e-6
HISTORY_SIZE = "tao_bqnls_mat_lmvm_hist_size"


class Method(ABC):
    """One of TAO's methods, for the length of one of its solves."""

    types: tuple[str, ...]
    """The values of `tao_type` that it can serve. All keep to bounds."""
    has_forgotten = False
    """Whether TAO has dropped its earlier points during this iteration."""

    def __init__(self, settings: Optimizer, has_priors: bool) -> None:
        self._settings, self._has_priors = settings, has_priors
        self._contexts = Contexts()
        self._local: LocalProblem

    @property
    @abstractmethod
    def options(self) -> Options:
        """TAO's options, which the user's replace key by key."""

    @property
    def memory(self) -> int:
        """How many earlier points it uses."""
        return 0

    @abstractmethod
    def equip(self, tao: PETSc.TAO, local: LocalProblem) -> None:
        """Give TAO what options cannot, and set it up."""

    @abstractmethod
    def begin_iteration(self, tao: PETSc.TAO, local: LocalProblem) -> None:
        """TAO is about to choose its step from this problem's control."""

    def objective(self, tao: PETSc.TAO, local: LocalProblem, position: Array) -> float:
        """The value that TAO is shown when it asks for no gradient."""
        return local.evaluate(position, with_slope=False)[0]

    def radius(self, tao: PETSc.TAO) -> float | None:
        """That of the trust region, if the method has one."""
        return None


class QuasiNewton(Method):
    """TAO's `bqnls`: projected line searches along L-BFGS directions, from our initial matrix.

    With no pairs in its memory, it is steepest descent in that matrix's metric. Nonlinear CG is
    given to it in the same way, since TAO's `bncg` can neither take a metric nor be resumed.
    """

    types = ("bqnls", "blmvm", "bncg", "bqnkls", "bqnktl", "bqnktr")
    _matrix: PETSc.Mat | None = None
    _is_in_step = False
    """Whether the matrix holds just the pairs that a replay would give it."""

    @property
    def options(self) -> Options:
        settings = self._settings
        backtrack = settings.step_rule == "gauss_newton" or settings.method == "steepest_descent"
        # A prior's metric leaves a few steep directions. Close searches remove each for good.
        searches_closely = settings.method == "nonlinear_cg" or self._has_priors
        return {
            "tao_type": "bqnls",
            # Otherwise a solve begins by wiping the replayed points.
            "tao_recycle_history": settings.options.get("tao_type", "bqnls") == "bqnls",
            "tao_bnk_as_type": "none",
            HISTORY_SIZE: settings.pairs if settings.method == "lbfgs" else 0,
            # Any scaling of TAO's own would take the place of our initial matrix.
            "tao_bqnls_mat_lmvm_scale_type": "none",
            # Only the two loops apply that matrix just once, so that it may change between steps.
            "tao_bqnls_mat_lmvm_mult_algorithm": "recursive",
            "tao_bqnls_mat_lmvm_eps": 0,
            "tao_ls_type": "armijo" if backtrack else "more-thuente",
            "tao_ls_gtol": 0.1 if searches_closely else 0.9,
            "tao_ls_max_funcs": 15,
        }

    @property
    def memory(self) -> int:
        return max(1, int((self.options | self._settings.options)[HISTORY_SIZE]))

    def equip(self, tao: PETSc.TAO, local: LocalProblem) -> None:
        if tao.getType() == "bqnls":
            self._matrix = tao.getLMVMMat()
            self._matrix.setLMVMJ0KSP(self._initial_matrix(tao.getSolution()))
        tao.setUp()

    def begin_iteration(self, tao: PETSc.TAO, local: LocalProblem) -> None:
        if self._matrix is None:
            return
        if preconditioner := local.problem.preconditioner:
            local.problem.gradient(local.state.control)  # Remembered, unless just resumed.
            preconditioner.renew()
        self._local, self._curvature, self._uses = local, Curvature(local), 0
        if self._settings.step_rule == "gauss_newton" or local.state.history[-1].shortened:
            tao.getLineSearch().setInitialStepLength(self._first_trial())
        elif not self._is_in_step:
            first_trial = float(self._settings.options.get("tao_ls_stepinit", 1))
            tao.getLineSearch().setInitialStepLength(first_trial)
        if not (self._is_in_step and self._curvature.is_whole):
            self._replay(self._curvature.points())
            self._is_in_step = self._curvature.is_whole and not local.state.history[-1].shortened
        self._uses, self.has_forgotten = 0, False

    def _first_trial(self) -> float:
        """The multiple of its direction with which the line search is to begin."""
        assert self._matrix
        local, length = self._local, 1.0
        self._replay([*self._curvature.points(), local.here])
        slope, ascent = local.free * local.here.gradient, np.zeros_like(local.here.gradient)
        vecs = wrap(slope, self._matrix.comm), wrap(ascent, self._matrix.comm)
        self._matrix.solve(*vecs)
        for vec in vecs:
            vec.destroy()
        position = local.here.position
        blocked = np.where(ascent < 0, position >= local.upper, position <= local.lower)
        ascent[blocked] = 0
        if self._settings.step_rule == "gauss_newton":
            # Formula (4.1) of Song, Yuan and Yue: the minimum along it, with the flow linearised.
            curvature = local.gauss_newton_curvature(ascent)
            length = local.dot(ascent, slope) / curvature if curvature > 0 else 1.0
        if local.state.history[-1].shortened:
            # The model of the objective does not know where the solver fails.
            length = min(length, REGROWTH * local.state.reach / local.dot(ascent, ascent) ** 0.5)
        return length

    def _replay(self, points: list[Point]) -> None:
        """Replace the matrix's memory. TAO adds the present point itself."""
        assert self._matrix
        self._matrix.resetLMVM()
        for point in points:
            vecs = [wrap(part, self._matrix.comm) for part in point]
            self._matrix.updateLMVM(*vecs)
            for vec in vecs:
                vec.destroy()
        self._is_in_step = False

    def _initial_matrix(self, template: PETSc.Vec) -> PETSc.KSP:
        """A solver that only applies its preconditioner. It must have an operator all the same."""
        solver = PETSc.KSP().create(template.comm)
        sizes = template.getSizes()
        solver.setOperators(PETSc.Mat().createConstantDiagonal((sizes, sizes), 1.0, template.comm))
        solver.setType("preonly")
        solver.getPC().setType("python")
        solver.getPC().setPythonContext(self._contexts.make(apply=self._apply_initial_inverse))
        return solver

    def _apply_initial_inverse(self, _: PETSc.PC, slope: PETSc.Vec, result: PETSc.Vec) -> None:
        self._uses += 1
        if self._uses > 1:  # TAO asks again only after a failed search has wiped its memory.
            self.has_forgotten, self._is_in_step = True, False
        if self._settings.method == "nonlinear_cg":
            result.array_w[:] = self._curvature.conjugate_ascent(slope.array_r)
        else:
            result.array_w[:] = self._curvature.initial_inverse(slope.array_r)


class NewtonCG(Method):
    """TAO's `bntr`: trust-region steps by Steihaug's CG, which follows negative curvature."""

    types = ("bntr", "bnls", "bntl")
    _smallest_radius = 0.0

    @property
    def options(self) -> Options:
        return {
            "tao_type": "bntr",
            "tao_bnk_as_type": "none",
            "tao_bnk_init_type": "constant",
            # TAO's own limits are absolute, and would make the units matter. See `objective`.
            "tao_bnk_min_radius": 0,
            "tao_bnk_max_radius": 1e100,
            "tao_bnk_epsilon": 0,
            "tao_bnk_ksp_atol": 0,
            "tao_bnk_ksp_type": "stcg",
            "tao_bnk_pc_type": "python" if self._has_priors else "none",
            "tao_bnk_ksp_max_it": self._settings.max_cg_iterations,
        }

    def equip(self, tao: PETSc.TAO, local: LocalProblem) -> None:
        self._local, self._cg = local, tao.getKSP()
        sizes = tao.getSolution().getSizes()
        product = self._contexts.make(mult=self._multiply)
        hessian = PETSc.Mat().createPython((sizes, sizes), product, comm=tao.comm)
        hessian.setUp()
        tao.setHessian(lambda *_: None, hessian)
        if len(local.state.history) > 1 or "tao_trust0" not in self._settings.options:
            tao.setInitialTrustRegionRadius(local.state.reach)
        tao.setUp()
        if self._is_preconditioned:
            self._cg.getPC().setPythonContext(self._contexts.make(apply=self._precondition))

    def begin_iteration(self, tao: PETSc.TAO, local: LocalProblem) -> None:
        if self._is_preconditioned and (preconditioner := local.problem.preconditioner):
            local.problem.gradient(local.state.control)  # Remembered, unless just resumed.
            preconditioner.renew()
        self._local, length = local, control_length(local.problem.controls, local.state.control)
        self._smallest_radius = SMALLEST_REGION * min(self.radius(tao), length)
        if "tao_bnk_ksp_rtol" not in self._settings.options:
            self._cg.setTolerances(rtol=inner_tolerance(self._settings, local.state.history))

    def objective(self, tao: PETSc.TAO, local: LocalProblem, position: Array) -> float:
        """A change below the solver's error cannot reject a step, unless its solve has failed."""
        if self.radius(tao) < self._smallest_radius:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_TR_REDUCTION)
            return local.value
        if not local.is_elsewhere(position):
            return local.value
        value, expected = super().objective(tao, local, position), local.linear_change(position)
        size = max(abs(local.value), local.state.history[-1].gradient_norm * local.state.reach)
        noise = local.problem.case.solver.tolerance * size
        if local.last_trial_failed or max(abs(value - local.value), abs(expected) / 2) > noise:
            return value
        return min(local.value + expected, np.nextafter(local.value, -np.inf))

    def radius(self, tao: PETSc.TAO) -> float:
        return tao.getCurrentTrustRegionRadius()

    @property
    def _is_preconditioned(self) -> bool:
        return self._has_priors and "tao_bnk_pc_type" not in self._settings.options

    def _precondition(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """CG sees only the variables that no bound holds."""
        local = self._local
        slope = np.zeros(len(local.free))
        if on_any(local.problem.comm, local.free.sum() != residual.getLocalSize()):
            residual.copy(result)  # TAO has judged some value at a bound otherwise than we have.
            return
        slope[local.free] = residual.array_r
        result.array_w[:] = local.ascent(slope)[local.free]

    def _multiply(self, _: PETSc.Mat, direction: PETSc.Vec, result: PETSc.Vec) -> None:
        product = self._local.hessian_product(direction.array_r)
        # Outside CG, TAO wants a product only to predict the gain of a step that touches a bound.
        # It takes g.s - s.Hs / 2 for that (`TaoBNKRecomputePred`), so its radius would not grow.
        predicts = self._cg.getConvergedReason() != PETSc.KSP.ConvergedReason.ITERATING
        result.array_w[:] = -product if predicts else product


def method_for(settings: Optimizer, has_priors: bool = False) -> Method:
    kind = NewtonCG if settings.method == "newton_cg" else QuasiNewton
    return kind(settings, has_priors)
