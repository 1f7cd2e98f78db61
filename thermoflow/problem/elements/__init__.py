"""A problem's controls, objective and quantities on finite elements."""
