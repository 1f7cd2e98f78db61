"""Weak-form terms. This layer builds forms and never solves."""
