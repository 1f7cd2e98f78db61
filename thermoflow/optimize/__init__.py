"""Minimisation by TAO, and the state that lets it resume."""
