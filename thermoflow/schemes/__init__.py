"""Which stages make a time step, and the stepper that solves and differentiates them."""
