"""Steppers on structured grids, whose kernels and derivatives are generated from a case."""

import firedrake  # noqa: F401  (It must be the one to start PETSc.)
