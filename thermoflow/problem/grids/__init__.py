"""A problem's controls, objective and quantities on a structured grid."""
