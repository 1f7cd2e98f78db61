"""The problem of cases/heart/pump_3d.toml as a plain pyadjoint script, for speed and for reference.

It takes the mesh from thermoflow and nothing else. It prints one line of JSON:

    python pump_tape.py --solver fieldsplit --spacing 0.1 --steps 10
"""

import argparse
import json
import math
import sys
import time
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--solver", choices=["mumps", "fieldsplit"], default="mumps")
parser.add_argument("--spacing", type=float, default=0.1)
parser.add_argument("--steps", type=int, default=20)
args = parser.parse_args()
del sys.argv[1:]  # PETSc reads the command line when Firedrake is imported

import firedrake as fd  # noqa: E402
from firedrake import div, dot, grad, inner  # noqa: E402
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation  # noqa: E402
from pyadjoint import set_working_tape  # noqa: E402
from ufl.classes import CellCoordinate  # noqa: E402

from thermoflow.case.loader import load  # noqa: E402
from thermoflow.geometry.domain import Domain  # noqa: E402

SOLVERS = {
    "mumps": {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,
    },
    "fieldsplit": {
        "ksp_type": "fgmres",
        "ksp_gmres_restart": 100,
        "ksp_rtol": 1e-8,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "upper",
        "pc_fieldsplit_schur_precondition": "selfp",
        "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "bjacobi"},
        "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "gamg"},
    },
}
CASE = Path(__file__).resolve().parents[1] / "cases" / "heart" / "pump_3d.toml"
nu, dt, weight, area = 1 / 277, 0.0134, 0.001, math.pi / 8


def waveform(step):
    s = step / 20
    if step <= 7:
        return math.pi / 2 * math.sin(math.pi / 2 * min(s / 0.2, (0.35 - s) / 0.15))
    return -7 / 13 * math.pi / 2 * math.sin(math.pi / 2 * min((s - 0.35) / 0.45, (1 - s) / 0.2))


def form(space, old, opening):
    """Linearly implicit Euler, with local projection, and backflow damped at the opening."""
    mesh = space.mesh()
    (u, p), (v, q), a = fd.TrialFunctions(space), fd.TestFunctions(space), fd.split(old)[0]
    dx, ds = fd.dx(degree=5), fd.ds(opening, domain=mesh, degree=5)
    residual = (
        inner((u - a) / dt + dot(grad(u), a) + div(a) / 2 * u, v)
        + nu * inner(grad(u) + grad(u).T, grad(v))
        - p * div(v)
        - q * div(u)
    ) * dx
    slopes = [fd.JacobianInverse(mesh)[k, :] for k in range(3)]
    slopes.append(slopes[0] + slopes[1] + slopes[2])
    metric = 8 * sum(fd.outer(each, each) for each in slopes)
    tau = 1 / fd.sqrt(dot(a, metric * a) + 9 * nu**2 * inner(metric, metric))
    offset = fd.Jacobian(mesh) * (CellCoordinate(mesh) - fd.as_vector([0.25] * 3))
    residual += tau * inner(*(dot(dot(grad(grad(w)), offset), a) for w in (u, v))) * fd.dx(degree=2)
    out = dot(a, fd.FacetNormal(mesh))
    threshold = fd.Constant(10 * nu / fd.assemble(1 * ds) ** 0.5)
    backflow = fd.conditional(out < 0, -(out**3) / (out**2 + threshold**2), 0)
    return residual + backflow / 2 * inner(u, v) * ds


def measure(spacing, steps):
    domain = Domain(load(CASE, [f"mesh.spacing={spacing}"]), fd.COMM_WORLD)
    mesh, ids = domain.mesh, {n: tuple(each) for n, each in domain.facts.boundaries.items()}
    velocities = fd.VectorFunctionSpace(mesh, "CG", 2)
    space = velocities * fd.FunctionSpace(mesh, "CG", 1)
    new, old = fd.Function(space), fd.Function(space)
    forms = {name: form(space, old, ids[name]) for name in ("outlet", "inlet")}
    controls = [fd.Function(velocities) for _ in range(steps)]
    for step, control in enumerate(controls, start=1):
        control.assign(fd.Constant([0, -waveform(step), 0]))
        fd.DirichletBC(velocities, 0, ids["wall"]).apply(control)
    u = fd.split(new)[0]
    shear = sum(grad(u)[i, j] ** 2 for i in range(3) for j in range(3) if i != j)
    gentleness = weight / 2 * (inner(fd.curl(u), fd.curl(u)) + shear) * fd.dx(degree=2)
    flow_rate = -dot(u, fd.FacetNormal(mesh)) / area * fd.ds(ids["diaphragm"])
    options = {"solver_parameters": {"mat_type": "aij", **SOLVERS[args.solver]}}

    with set_working_tape() as tape:
        continue_annotation()
        start, objective = time.perf_counter(), 0
        for step, control in enumerate(controls, start=1):
            opening, shut = ("outlet", "inlet") if step <= 7 else ("inlet", "outlet")
            conditions = [
                fd.DirichletBC(space.sub(0), control, ids["diaphragm"]),
                fd.DirichletBC(space.sub(0), fd.Constant([0, 0, 0]), ids["wall"] + ids[shut]),
            ]
            fd.solve(fd.lhs(forms[opening]) == fd.rhs(forms[opening]), new, conditions, **options)
            miss = fd.assemble(flow_rate) - waveform(step)
            objective += dt * (fd.assemble(gentleness) + miss**2 / 2)
            old.assign(new)
        pause_annotation()
        forward = time.perf_counter() - start
        gradient = ReducedFunctional(
            objective, list(map(Control, controls)), tape=tape
        ).derivative()
        both = time.perf_counter() - start
    along = sum(fd.assemble(fd.action(g, c)) for g, c in zip(gradient, controls, strict=True))
    return {"objective": float(objective), "derivative": along, "forward": forward, "both": both}


measure(0.3, min(args.steps, 9))  # compiles every kernel, so that the timing below is warm
print(json.dumps(measure(args.spacing, args.steps)))
