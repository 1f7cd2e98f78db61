"""How soon the command answers, once its kernels are compiled. Use a quiet machine.

The exit status is 1 if a target is missed.
"""

import statistics
import subprocess
import sys
import tempfile
import time

from pinwheel import CASE
from ratios import compare


def seconds(*arguments: object, status: int = 0) -> float:
    times = []
    for _ in range(6):
        start = time.perf_counter()
        result = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True)
        times.append(time.perf_counter() - start)
        assert result.returncode == status, result.stderr
    return statistics.median(times[1:])


def main() -> int:
    command = ("-m", "thermoflow")
    with tempfile.TemporaryDirectory() as folder:
        simulate = (*command, "simulate", CASE, "--out", folder, "--overwrite")
        rows = [
            ("--help", seconds(*command, "--help"), 0.5),
            ("a misspelt key", seconds(*simulate, "--set=flow.viscosty=1", status=2), 0.5),
            ("one step, with a report", seconds(*simulate, "--set=time.end=1/64"), 6),
        ]
    print(f"Importing Firedrake alone takes {seconds('-c', 'import firedrake'):.2f} s.")
    met = [compare(f"{name} / its limit", found, most, "s", None, 1) for name, found, most in rows]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
