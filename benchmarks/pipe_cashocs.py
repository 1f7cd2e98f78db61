"""The S-bend by cashocs. It runs under a Python that has FEniCS, and prints each iterate's figures.

Its arguments are a file of the mesh's arrays, and the weight of the penalty on the area. cashocs
has its default metric, with the same stiffness on the free walls as on the fixed ones, and L-BFGS.
"""

import json
import sys

import cashocs
import fenics as fe
import numpy as np

INLET, OUTLET, WALL, BEND = 1, 2, 3, 4
VISCOSITY = 1 / 400


def read_mesh(path: str) -> tuple[fe.Mesh, fe.MeshFunction]:
    arrays, mesh, editor = np.load(path), fe.Mesh(), fe.MeshEditor()
    editor.open(mesh, "triangle", 2, 2)
    editor.init_vertices(len(arrays["points"]))
    editor.init_cells(len(arrays["cells"]))
    for index, point in enumerate(arrays["points"]):
        editor.add_vertex(index, point)
    for index, cell in enumerate(arrays["cells"]):
        editor.add_cell(index, cell.astype(np.uintp))
    editor.close()
    sides = fe.MeshFunction("size_t", mesh, 1, 0)
    places = {BEND: "true", WALL: "x[0] < 2.001 || x[0] > 11.999"}
    places |= {INLET: "near(x[0], 0)", OUTLET: "near(x[0], 15)"}
    for number, place in places.items():
        fe.CompiledSubDomain(f"on_boundary && ({place})").mark(sides, number)
    # cashocs's own reader would list these, and it ignores any boundary that is not listed.
    mesh.physical_groups = {"dx": {}, "ds": {str(number): number for number in places}}
    return mesh, sides


def settings(penalty: str) -> cashocs.io.Config:
    config = cashocs.io.Config()
    tables = {
        "StateSystem": {"is_linear": False},
        "OptimizationRoutine": {"algorithm": "lbfgs", "rtol": 1e-3, "max_iter": 40},
        "AlgoLBFGS": {"bfgs_memory_size": 20},
        "ShapeGradient": {"shape_bdry_def": [BEND], "shape_bdry_fix": [INLET, OUTLET, WALL]},
        "Regularization": {"factor_volume": penalty, "use_initial_volume": True},
        "Output": {"save_results": False, "save_txt": False},
    }
    for table, keys in tables.items():
        for key, value in keys.items():
            config.set(table, key, str(value))
    config.set("OptimizationRoutine", "soft_exit", "True")
    return config


def main() -> None:
    mesh, sides = read_mesh(sys.argv[1])
    cell, dx = mesh.ufl_cell(), fe.dx(mesh)
    space = fe.FunctionSpace(
        mesh, fe.VectorElement("CG", cell, 2) * fe.FiniteElement("CG", cell, 1)
    )
    state, adjoint = fe.Function(space), fe.Function(space)
    (u, p), (v, q) = fe.split(state), fe.split(adjoint)
    viscous = VISCOSITY * fe.inner(fe.grad(u), fe.grad(v))
    equations = (viscous + fe.dot(fe.grad(u) * u, v) - p * fe.div(v) - q * fe.div(u)) * dx
    inflow = fe.Expression(("4 * x[1] * (1 - x[1])", "0"), degree=2)
    conditions = [fe.DirichletBC(space.sub(0), inflow, sides, INLET)]
    conditions += [fe.DirichletBC(space.sub(0), (0, 0), sides, wall) for wall in (WALL, BEND)]
    loss = VISCOSITY * fe.inner(fe.grad(u), fe.grad(u)) * dx
    cashocs.log.set_log_level(cashocs.log.ERROR)
    problem = cashocs.ShapeOptimizationProblem(
        *(equations, conditions, cashocs.IntegralFunctional(loss), state, adjoint, sides),
        config=settings(sys.argv[2]),
    )
    iterates = []

    def note() -> None:
        solves = problem.state_problem.number_of_solves, problem.adjoint_problem.number_of_solves
        iterates.append([*solves, fe.assemble(loss), fe.assemble(1 * dx)])

    problem.inject_post_callback(note)
    problem.solve()
    print(json.dumps(iterates))


if __name__ == "__main__":
    main()
