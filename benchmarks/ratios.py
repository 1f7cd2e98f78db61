"""What the benchmarks share: measurements as processes of their own, and ratios against targets."""

import subprocess
import sys


def python(*arguments: object, ranks: int = 1) -> str:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def compare(
    name: str, first: float, second: float, unit: str, least: float | None, most: float | None
) -> bool:
    """Print first / second beside its target, and tell whether that is met."""
    ratio = first / second
    met = ratio >= least if least else most is not None and ratio <= most
    target = f"at least {least}" if least else f"at most {most}"
    figures = f"{first:7.2f} / {second:6.2f} {unit:<2} = {ratio:6.3f}"
    print(f"{name:<42}{figures}  ({target}){'' if met else '  MISSED'}", flush=True)
    return met
