"""Gaussian priors on controls."""
