"""Steppers on structured grids, whose kernels and derivatives are generated from a case."""
