"""Terms that damp the wiggles of convection which the mesh does not resolve.

Scalars get streamline upwinding (SUPG), which vanishes for the exact solution. For momentum that
would put the pressure into the damping and double the solver's iterations, so it gets local
projection (LPS), which is symmetric and can only take energy out. Equal-order elements need the
pressure there in any case (PSPG), so they get SUPG.
"""

from typing import Any

from thermoflow.physics.base.algebra import Expr, ufl


def time_scale(mesh: Any, degree: int, velocity: Expr, diffusivity: Expr, frequency: Expr) -> Expr:
    """tau = ((2 f)^2 + a.G a + 9 k^2 G:G)^(-1/2), where the frequency f is 1/dt or 0.

    G is 4/h^2 along each direction in which the nodes are h apart. On a simplex it is summed over
    all the barycentric gradients, so it does not depend on how the corners are numbered.
    """
    slopes = coordinate_slopes(mesh, len(velocity))
    scale = (2 if mesh.ufl_cell().is_simplex else 4) * degree**2
    advection = scale * sum(ufl.dot(velocity, slope) ** 2 for slope in slopes)
    metric = scale * sum(ufl.outer(slope, slope) for slope in slopes)
    diffusion = 9 * diffusivity**2 * ufl.inner(metric, metric)
    return 1 / ufl.sqrt(4 * frequency**2 + advection + diffusion + 1e-100)


def coordinate_slopes(mesh: Any, dimension: int) -> list[Expr]:
    """Up to their signs, the gradients of a cell's own coordinates: barycentric on a simplex."""
    inverse = ufl.JacobianInverse(mesh)
    slopes = [inverse[axis, :] for axis in range(dimension)]
    return [*slopes, sum(slopes[1:], slopes[0])] if mesh.ufl_cell().is_simplex else slopes


def offset_from_centre(mesh: Any, dimension: int) -> Expr:
    """The position, less that of the cell's centre."""
    centre = 1 / (dimension + 1) if mesh.ufl_cell().is_simplex else 0.5
    reference = ufl.classes.CellCoordinate(mesh) - ufl.as_vector([centre] * dimension)
    return ufl.Jacobian(mesh) * reference


def local_projection_term(
    mesh: Any, field: Expr, test: Expr, velocity: Expr, viscosity: Expr
) -> Expr:
    """tau (a.K grad u) (a.K grad v) on quadratic elements, where K takes away the cell's mean.

    What is left of a gradient is then the second derivative times the offset from the centre.
    """
    offset = offset_from_centre(mesh, len(velocity))

    def fluctuation(function: Expr) -> Expr:
        return ufl.dot(ufl.dot(ufl.grad(ufl.grad(function)), offset), velocity)

    of_field, of_test = fluctuation(field), fluctuation(test)
    return time_scale(mesh, 2, velocity, viscosity, 0) * ufl.inner(of_field, of_test)


def upwind_test(test: Expr, velocity: Expr, tau: Expr) -> Expr:
    """tau a.grad v, with which SUPG tests the strong residual once more."""
    return tau * ufl.dot(ufl.grad(test), velocity)


def strong_diffusion(field: Expr, diffusivity: Expr, radius: Expr | None) -> Expr:
    """-k Lap c. The gradient of k is left out: where it would matter, tau is of order h^2."""
    if diffusivity.ufl_shape:
        around_axis = 0 if radius is None else (diffusivity * ufl.grad(field))[1] / radius
        return -ufl.inner(diffusivity, ufl.grad(ufl.grad(field))) - around_axis
    around_axis = 0 if radius is None else field.dx(1) / radius
    return -diffusivity * (ufl.div(ufl.grad(field)) + around_axis)
