"""Optimising a case with the gradients of a coarse variant of it."""
