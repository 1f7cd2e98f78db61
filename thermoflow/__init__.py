"""Optimal control of unsteady flow and transport.

The public surface is the command line, the case file and the run folder. Every module is private.
"""

__version__ = "0.1.0"
