"""Commands, progress and exit codes. No numerics."""
