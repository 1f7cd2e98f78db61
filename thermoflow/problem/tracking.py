"""`[tracking]`: the terms that make a flow carry each frame onto the next.

For each pair, m is the mismatch as the squared displacement error that one pixel would have, and e
the density of the displacement's roughness, both in pixels. With a `smoothing` length l, a pair
costs b m + l^6 mean(e), where b is the filter's bandwidth. Without one it costs

    b m^(1/4) + c mean(e^(1/4)),

which smooths each place over the length (c (m/e)^(3/4))^(1/6). That power is the one for which the
frames are most probable, if the noise is white and e is a local variance.
"""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from thermoflow.adjoint.stepper import Array
from thermoflow.case.loader import CaseFile
from thermoflow.case.moments import intervals
from thermoflow.errors import CaseError, SolveError
from thermoflow.geometry.points import Points
from thermoflow.problem.controls import Controls
from thermoflow.problem.lighting import Lighting
from thermoflow.problem.mismatch import Mismatch
from thermoflow.problem.objective import Objective
from thermoflow.problem.roughness import Roughness
from thermoflow.problem.texture import Textures
from thermoflow.schemes.model import Model
from thermoflow.schemes.options import set_options
from thermoflow.schemes.restricted import Channel

SMOOTHNESS = 0.4
# What counts as no mismatch and as no roughness, so that their roots have derivatives. The
# second is a bend of half a pixel over the whole frame.
LEAST_MISMATCH = 1e-5
LEAST_BEND = 0.5


class Tracker:
    """It adds its terms to an objective, and knows a sparse matrix that is near their Hessian."""

    def __init__(self, source: CaseFile, model: Model, controls: Controls, cost: Objective) -> None:
        settings = source.case.tracking
        assert settings
        frames, self.comm = source.frames[settings.frames], model.domain.comm
        self.velocity, self.textures = model.fields["velocity"], Textures(frames)
        self._controls, self._control = controls, controls[settings.control]
        self.placement = placement = frames.placement(model.domain.bounds)
        self.power = 1.0 if settings.smoothing else 0.25

        stride = max(1, int(frames.settings.blur))
        rows, columns = (np.arange(0.0, count, stride) for count in frames.values.shape[1:])
        lattice = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2)
        points = Points(model.domain, placement.to_points(lattice))
        if self.comm.allreduce(len(points.own)) < 2 * (settings.lighting + 1) ** 2 + 9:
            raise CaseError(
                "tracking.frames: too few of their pixels lie in the mesh; "
                "check `pixel_size` and `origin`, or lower `blur` or tracking.lighting"
            )
        self.pixels, shape = lattice[points.own], (len(rows), len(columns))
        self.lighting = Lighting(shape, points.own, settings.lighting, self.comm.allreduce)
        self.sampling = self._distributed(points.matrix(self.velocity.space))
        self.channel = Channel(self.sampling)

        lengths = list(intervals(source.case.time, frames).items())[: len(frames.times) - 1]
        self._pairs = [Pair(self, index, *each) for index, each in enumerate(lengths)]
        # The third derivative in pixels of the displacement in pixels, squared.
        scale = (np.diff(frames.times).mean() * np.abs(placement.step).prod()) ** 2
        floor = LEAST_BEND**2 / float(frames.values[0].size) ** 3
        self.roughness = Roughness(model, self._control.variable, scale, floor, self.power)
        self.factor = settings.smoothness * (
            settings.smoothing**6 if settings.smoothing else SMOOTHNESS
        )
        for pair in self._pairs:
            cost.add("mismatch", pair, [pair.step])
            cost.add("roughness", Smoothness(self, pair), [pair.step])
        self._solvers: list[tuple[PETSc.KSP, Channel]] = []

    def forget_factors(self) -> None:
        for solver, _ in self._solvers:
            solver.getOperators()[0].destroy()
            solver.destroy()
        self._solvers = []

    def precondition(self, gradient: Array, otherwise: Array) -> Array:
        """The Gauss-Newton step for the initial velocity, as if it did not change until mid-pair.

        It is linearised where the gradient was last taken. Other controls get `otherwise`.
        """
        control, parts = self._control, self._controls.split(otherwise.copy())
        if not self._solvers:
            levels = [[p for p in self._pairs if control.levels_at(p.step)[0][0] == level]
                      for level in range(control.shape[0])]  # fmt: skip
            self._solvers = [self._factored(pairs) for pairs in levels]
        loads = self._controls.split(gradient)[control]
        for load, result, (solver, channel) in zip(
            loads, parts[control], self._solvers, strict=True
        ):
            padded = np.pad(
                load.ravel(), (0, solver.getOperators()[0].getLocalSize()[0] - load.size)
            )
            result[:] = channel(solver.solve, padded)[: load.size].reshape(load.shape)
        return self._controls.join(parts)

    def _factored(self, pairs: list["Pair"]) -> tuple[PETSc.KSP, Channel]:
        matrix = self.roughness.matrix(np.sum([pair.stiffness for pair in pairs], axis=0))
        for pair in pairs:
            matrix.axpy(1.0, normal := pair.normal_matrix())
            normal.destroy()
        # Stripes, say, tell nothing of the motion along them.
        matrix.shift(1e-12 * matrix.getDiagonal().max()[1])
        if self._control.settings.divergence_free:
            matrix = _bordered(matrix, self._controls.divergence(self._control))
        solver = PETSc.KSP().create(self.comm)
        solver.setOperators(matrix)
        options = {"ksp_type": "preonly", "pc_type": "cholesky", "mat_mumps_icntl_14": 200}
        solver.setOptionsPrefix(set_options(options | {"pc_factor_mat_solver_type": "mumps"}))
        solver.setFromOptions()
        return solver, Channel(matrix)

    def _distributed(self, local: sparse.csr_array) -> PETSc.Mat:
        """For both components, from the velocity's own nodes on all ranks."""
        both = sparse.csr_array(sparse.kron(local, sparse.eye_array(2), format="csr"))
        numbers = self.velocity.space.dof_dset.lgmap.indices
        shape = (both.shape[0], self.velocity.space.dim())
        whole = sparse.csr_array((both.data, numbers[both.indices], both.indptr), shape=shape)
        return _from_rows(whole, self.velocity.array.size, self.comm)


class Pair:
    """The mismatch of two frames, as a term at the step in the middle between them."""

    def __init__(self, tracker: Tracker, index: int, step: int, interval: float) -> None:
        self._tracker, self.step = tracker, step
        self._to_pixels = interval / tracker.placement.step
        self._textures = tracker.textures.of_frame(index), tracker.textures.of_frame(index + 1)
        slopes = [(each(tracker.pixels)[1], each(tracker.pixels, 1)[0]) for each in self._textures]
        sums = sum(np.array([known @ (v**2).sum(axis=1), known.sum()]) for known, v in slopes)
        squares, known = tracker.comm.allreduce(sums)
        if not squares > 0:
            raise CaseError(
                f"tracking.frames: too little shows of pair {index + 1}; shrink the mask"
            )
        self._unit = tracker.textures.bandwidth * squares / known
        self._slopes: Array
        self.stiffness: Array

    def value(self) -> float:
        return self._cost(self._mismatch().value, 0)

    def add_gradient(self, weight: float) -> None:
        mismatch = self._mismatch()
        weight *= self._cost(mismatch.value, 1)
        self._tracker.velocity.adjoint[:] += self._gathered(weight * mismatch.gradient)
        roots = np.sqrt(2 * weight * mismatch.weights / mismatch.seen)
        self._slopes = roots[:, None] * mismatch.slope * self._to_pixels

    def add_curvature(self, weight: float) -> None:
        tracker, mismatch = self._tracker, self._mismatch()
        change = self._displacement(tracker.velocity.tangent.array)
        slope = tracker.comm.allreduce(float(np.vdot(mismatch.gradient, change)))
        product = self._cost(mismatch.value, 1) * mismatch.gradient_change(change)
        product += self._cost(mismatch.value, 2) * slope * mismatch.gradient
        tracker.velocity.second_adjoint[:] += self._gathered(weight * product)

    def normal_matrix(self) -> PETSc.Mat:
        tracker, count = self._tracker, len(self._slopes)
        starts, columns, values = tracker.sampling.getValuesCSR()
        values *= np.repeat(self._slopes.ravel(), np.diff(starts))
        shape = (count, tracker.velocity.space.dim())
        rows = sparse.csr_array((values, columns, starts[::2].copy()), shape=shape)
        jacobian = _from_rows(rows, tracker.velocity.array.size, tracker.comm)
        normal = jacobian.transposeMatMult(jacobian)
        jacobian.destroy()
        return normal

    def _cost(self, mismatch: float, order: int) -> float:
        """The term as a function of the mean squared residual, or a derivative of that."""
        power = self._tracker.power
        factor = self._tracker.textures.bandwidth * (1, power, power * (power - 1))[order]
        return (
            factor * (mismatch / self._unit + LEAST_MISMATCH) ** (power - order) / self._unit**order
        )

    def _mismatch(self) -> Mismatch:
        tracker = self._tracker
        displacement = self._displacement(tracker.velocity.array)
        found = Mismatch(
            self._textures, tracker.pixels, displacement, tracker.lighting, tracker.comm
        )
        if found.seen < 1:
            raise SolveError("as the flow carries all that shows of a frame out of sight")
        return found

    def _displacement(self, velocity: Array) -> Array:
        tracker = self._tracker
        return tracker.channel.multiply(tracker.sampling, velocity).reshape(-1, 2) * self._to_pixels

    def _gathered(self, derivative: Array) -> Array:
        tracker, by_velocity = self._tracker, (derivative * self._to_pixels).ravel()
        return tracker.channel.multiply(tracker.sampling, by_velocity, transpose=True)


@dataclass(frozen=True)
class Smoothness:
    """The roughness of the velocity from which a pair starts."""

    tracker: Tracker
    pair: Pair

    def value(self) -> float:
        return self.tracker.factor * self.tracker.roughness.value()

    def add_gradient(self, weight: float) -> None:
        weight *= self.tracker.factor
        self.tracker.roughness.add_gradient(weight)
        self.pair.stiffness = weight * self.tracker.roughness.stiffness()

    def add_curvature(self, weight: float) -> None:
        self.tracker.roughness.add_curvature(weight * self.tracker.factor)


def _from_rows(rows: sparse.csr_array, own_columns: int, comm: object) -> PETSc.Mat:
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = (rows.shape[0], None), (own_columns, rows.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def _bordered(matrix: PETSc.Mat, constraint: PETSc.Mat) -> PETSc.Mat:
    """[A B^T; B 0], in which each rank has its own rows of A and then those of B."""
    scaled = constraint.copy()
    scaled.scale(matrix.norm() / constraint.norm())
    blocks = [[matrix, scaled.transpose(PETSc.Mat())], [scaled, None]]
    nest = PETSc.Mat().createNest(blocks, comm=matrix.comm)
    whole = nest.convert("aij", PETSc.Mat())
    for each in (nest, *blocks[0], scaled):
        each.destroy()
    return whole
