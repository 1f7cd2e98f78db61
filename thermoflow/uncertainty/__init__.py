"""Error bars of a fit, by Laplace's approximation: a Gaussian with the objective's curvature."""
