"""Integrals on triangles and tetrahedra, compiled to work on several cells at once.

A form becomes one scalar formula in the values at a cell's nodes. CasADi differentiates that, so
a single pass over the mesh can give a load with its matrix, or the adjoints of all inputs.
"""
