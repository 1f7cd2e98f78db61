"""Terms that damp the wiggles of convection which the mesh does not resolve.

Scalars get streamline upwinding (SUPG), which vanishes for the exact solution. For momentum that
would put the pressure into the damping and double the solver's iterations, so it gets local
projection (LPS), which is symmetric and can only take energy out.
"""

from ufl import as_vector, div, dot, grad, inner, outer, sqrt
from ufl.classes import CellCoordinate, Expr, Jacobian, JacobianInverse


def time_scale(test: Expr, velocity: Expr, diffusivity: Expr, frequency: Expr) -> Expr:
    """tau = ((2 f)^2 + a.G a + 9 k^2 G:G)^(-1/2), where the frequency f is 1/dt or 0.

    G is 4/h^2 along each direction in which the nodes are h apart. It is summed over all the
    barycentric gradients, so it does not depend on how a cell's corners are numbered.
    """
    inverse = JacobianInverse(test.function_space().mesh())
    slopes = [inverse[axis, :] for axis in range(len(velocity))]
    slopes.append(sum(slopes[1:], slopes[0]))
    advection = 8 * sum(dot(velocity, each) ** 2 for each in slopes)
    metric = 8 * sum(outer(each, each) for each in slopes)
    diffusion = 9 * diffusivity**2 * inner(metric, metric)
    return 1 / sqrt(4 * frequency**2 + advection + diffusion + 1e-100)


def local_projection_term(field: Expr, test: Expr, velocity: Expr, viscosity: Expr) -> Expr:
    """tau (a.K grad u) (a.K grad v), where K takes away the mean over the cell.

    For quadratic elements, what is left is the second derivative times the offset from the centre.
    """
    mesh, dimension = test.function_space().mesh(), len(velocity)
    offset = Jacobian(mesh) * (CellCoordinate(mesh) - as_vector([1 / (dimension + 1)] * dimension))
    first, second = (dot(dot(grad(grad(each)), offset), velocity) for each in (field, test))
    return time_scale(test, velocity, viscosity, 0) * inner(first, second)


def upwind_test(test: Expr, velocity: Expr, diffusivity: Expr, frequency: Expr) -> Expr:
    """tau a.grad v, with which SUPG tests the strong residual once more."""
    return time_scale(test, velocity, diffusivity, frequency) * dot(grad(test), velocity)


def strong_diffusion(field: Expr, diffusivity: Expr, radius: Expr | None) -> Expr:
    """-k Lap c. The gradient of k is left out: where it would matter, tau is of order h^2."""
    around_axis = 0 if radius is None else field.dx(1) / radius
    return -diffusivity * (div(grad(field)) + around_axis)
