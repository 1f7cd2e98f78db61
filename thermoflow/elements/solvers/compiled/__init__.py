"""Stages whose residuals, matrices and derivatives come from our own kernels."""
