"""The tables of a case file. The docstrings of their keys are the manual's reference."""
