"""Sweeps over any time stepper: forward, tangent, adjoint and second adjoint."""
