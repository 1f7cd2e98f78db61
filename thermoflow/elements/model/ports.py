"""Velocity profiles that carry a given flow rate through a port of any shape.

They are those of a long straight duct with the port's cross-section, in which a pressure gradient
of frequency omega drives the speed w:   i omega w - nu Lap w = 1,   w = 0 on the rim.
Where the port meets a symmetry plane or an axis it has no rim, and dw/dn = 0.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from scipy import sparse
from ufl.classes import Expr

from thermoflow.core.parallel import on_any
from thermoflow.elements.forms.guides import tangential
from thermoflow.elements.forms.nodal import nodal_weights
from thermoflow.elements.forms.variables import Clock
from thermoflow.elements.model.walls.sliding import SlipWalls
from thermoflow.geometry.domain import Domain
from thermoflow.language.names import AXIS
from thermoflow.linalg.csr import own_rows
from thermoflow.linalg.symmetric import solve_complex
from thermoflow.problem.scalar_expression import ScalarExpression

HARMONICS = 48
SAMPLES = 512


class Port:
    """The duct behind some boundaries. Each rank holds the rows of its own nodes on them.

    `space` is that of one velocity component.
    """

    def __init__(
        self,
        domain: Domain,
        on: Sequence[str],
        space: fd.FunctionSpace,
        clock: Clock,
        slip: SlipWalls | None = None,
    ) -> None:
        self._comm, self._domain, self._space, self._clock = domain.comm, domain, space, clock
        self._vectors = fd.VectorFunctionSpace(domain.mesh, space.ufl_element())
        self._measure, self._normal = domain.measure(on, 4), fd.FacetNormal(domain.mesh)
        weights = nodal_weights(space, nodes := domain.nodal_measure(on, space))
        on_rim = (weights > 0) & self._on_rim([*on, *(slip.on if slip else ())])
        self._nodes = np.flatnonzero((weights > 0) & ~on_rim)
        self._is_frictionless = slip is not None and not on_any(self._comm, on_rim.any())
        if not on_any(self._comm, len(self._nodes)):
            raise ValueError("the port has no nodes off its rim; refine the mesh")
        normals = fd.dot(self._normal, fd.TestFunction(self._vectors))
        summed = self._at_nodes(normals * nodes)
        self._inward = -summed / np.linalg.norm(summed, axis=1, keepdims=True)
        if slip:  # The fluid enters along any slip walls, which may meet the port at a slant.
            _, ours, theirs = np.intersect1d(self._nodes, slip.faces.nodes, return_indices=True)
            self._inward[ours] = tangential(self._inward[ours], slip.normals[theirs])
        # The flow into the domain for a unit speed at each node.
        self._flux = -(self._at_nodes(normals * self._measure) * self._inward).sum(axis=1)

    def steady(self, flat: bool) -> fd.Function:
        """The velocity at a flow rate of 1."""
        speeds = self._normalised(np.ones(len(self._nodes))) if flat else self._profiles([0.0])[0]
        return self._fill(fd.Function(self._vectors), speeds.real)

    def pulsation(self, flow_rate: Expr, period: float, viscosity: float) -> fd.Function:
        """What Womersley's profile adds to the developed one at each time. It carries no flow."""
        present_rate, samples = ScalarExpression(flow_rate), []
        for sample in range(SAMPLES):
            self._clock.set(period * (sample + 0.5) / SAMPLES)
            samples.append(present_rate())
        if not np.isfinite(samples).all():
            raise ValueError("it is not finite at all times in the period")
        amplitudes = 2 * np.fft.rfft(samples)[1 : HARMONICS + 1] / SAMPLES
        orders = 1 + np.flatnonzero(np.abs(amplitudes) > 1e-9 * np.abs(samples).max())
        frequencies = 2 * np.pi / period * orders
        profiles = self._profiles([0.0, *(frequencies / viscosity)])
        changes = amplitudes[orders - 1, None] * (profiles[1:] - profiles[0])
        function = fd.Function(self._vectors)

        def update(time: float) -> None:
            turns = np.exp(1j * frequencies * (time - period / 2 / SAMPLES))
            self._fill(function, (turns @ changes).real)

        self._clock.follow(function, update)
        return function

    def _on_rim(self, on: Sequence[str]) -> NDArray[np.bool_]:
        places = self._domain.places
        passable = on if self._domain.radius is None else [*on, AXIS]
        others = places.patches(list(places.boundaries)) - places.patches(passable)
        marked = fd.Function(self._space)
        if others:
            fd.DirichletBC(self._space, 1, tuple(sorted(others))).apply(marked)
        on_rim = marked.dat.data_ro > 0
        if solids := self._domain.solids:
            on_rim |= (
                nodal_weights(self._space, self._domain.nodal_measure(solids, self._space)) > 0
            )
        return on_rim

    def _profiles(self, frequencies: Sequence[float]) -> NDArray[np.complex128]:
        """Speeds at this rank's nodes, for each frequency over the viscosity."""
        if self._is_frictionless:
            return self._normalised(np.ones((len(frequencies), len(self._nodes))))
        trial, test = fd.TrialFunction(self._space), fd.TestFunction(self._space)
        across = fd.grad(trial) - fd.dot(fd.grad(trial), self._normal) * self._normal
        stiffness = self._rows(fd.dot(across, fd.grad(test)) * self._measure)
        mass = self._rows(trial * test * self._measure)
        load = self._at_nodes(test * self._measure)
        speeds = [solve_complex(stiffness, rate * mass, load, self._comm) for rate in frequencies]
        return self._normalised(np.array(speeds))

    def _normalised(self, speeds: NDArray) -> NDArray:
        flow_rates = self._comm.allreduce(speeds @ self._flux)
        if not (np.isfinite(flow_rates) & (flow_rates != 0)).all():
            raise ValueError(
                'no such profile fits this port; give it a rim, or choose profile = "flat"'
            )
        return speeds / np.expand_dims(flow_rates, -1)

    def _rows(self, form: ufl.Form) -> sparse.csr_array:
        """This rank's rows of a form's matrix on the port's nodes."""
        matrix = fd.assemble(form, mat_type="aij").petscmat
        rows = (matrix.getOwnershipRange()[0] + self._nodes).astype(PETSc.IntType)
        chosen = PETSc.IS().createGeneral(rows, self._comm)
        return own_rows(matrix.createSubMatrix(chosen, chosen))

    def _at_nodes(self, form: ufl.Form) -> NDArray[np.float64]:
        return fd.assemble(form).dat.data_ro[self._nodes]

    def _fill(self, function: fd.Function, speeds: NDArray[np.float64]) -> fd.Function:
        function.dat.data[self._nodes] = speeds[:, None] * self._inward
        return function
