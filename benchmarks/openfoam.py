"""The Taylor-Green vortex at Re 1600 by icoFoam, from Debian's `openfoam`.

It is set up for accuracy and speed alike: backward differences, linear interpolation, two PISO
correctors and multigrid for the pressure, all to the same tolerance as ours.
"""

import os
import re
import subprocess
import tempfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import TypeAlias

import numpy as np

Entries: TypeAlias = dict[str, "Entries | str | float"]
SIDE = 2 * np.pi
# blockMesh wants a block's corners in this order.
CORNERS = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]


@dataclass(frozen=True)
class FoamRun:
    """The seconds that each step but the first and the last took, and the final kinetic energy."""

    seconds: list[float]
    energy: float | None


def taylor_green(cells: int, step: float, steps: int, ranks: int = 1) -> FoamRun:
    """Only a run on one rank gives its energy."""
    with tempfile.TemporaryDirectory() as name:
        case = Path(name)
        for path, entries in _case(cells, step, steps, ranks).items():
            _write(case / path, entries)
        _call(case, "blockMesh")
        if ranks > 1:
            _call(case, "decomposePar")
            log = _call(case, "mpiexec", "-n", str(ranks), "icoFoam", "-parallel")
        else:
            log = _call(case, "icoFoam")
        # A rank's time on the processor includes its waiting, and has more digits than the clock.
        ends = [float(text) for text in re.findall(r"ExecutionTime = (\S+)", log)]
        energy = _energy(case / f"{step * steps:g}" / "U") if ranks == 1 else None
    return FoamRun(np.diff(ends[:-1]).tolist(), energy)


def _case(cells: int, step: float, steps: int, ranks: int) -> dict[str, Entries]:
    multigrid: Entries = {"solver": "GAMG", "smoother": "GaussSeidel", "tolerance": 1e-6}
    sweeps: Entries = {"solver": "smoothSolver", "smoother": "symGaussSeidel", "tolerance": 1e-6}
    defaults = {
        "ddt": "backward",
        "grad": "Gauss linear",
        "div": "Gauss linear",
        "laplacian": "Gauss linear orthogonal",
        "interpolation": "linear",
        "snGrad": "orthogonal",
    }
    return {
        "system/blockMeshDict": _mesh(cells),
        "system/controlDict": {
            **{"startFrom": "startTime", "startTime": 0, "deltaT": step},
            **{"stopAt": "endTime", "endTime": step * steps},
            **{"writeControl": "timeStep", "writeInterval": steps, "writePrecision": 9},
        },
        "system/fvSchemes": {f"{name}Schemes": {"default": how} for name, how in defaults.items()},
        "system/fvSolution": {
            "solvers": {
                "p": multigrid | {"relTol": 0.05},
                "pFinal": multigrid | {"relTol": 0},
                "U": sweeps | {"relTol": 0},
            },
            "PISO": {"nCorrectors": 2, "pRefCell": 0, "pRefValue": 0},
        },
        "system/decomposeParDict": {
            "numberOfSubdomains": ranks,
            "method": "simple",
            "coeffs": {"n": f"(1 1 {ranks})"},
        },
        "constant/transportProperties": {"nu": 1 / 1600},
        "0/U": _field("[0 1 -1 0 0 0 0]", f"nonuniform List<vector> {_list(_vortex(cells))}"),
        "0/p": _field("[0 2 -2 0 0 0 0]", "uniform 0"),
    }


def _mesh(cells: int) -> Entries:
    patches = []
    for axis, end in product(range(3), (0, 1)):
        # Around the face, anticlockwise as seen from outside.
        loop = [(0, 0), (1, 0), (1, 1), (0, 1)][:: 1 if end else -1]
        face = [CORNERS.index(tuple(np.roll([end, *pair], axis))) for pair in loop]
        entries: Entries = {
            "type": "cyclic",
            "neighbourPatch": f"side{axis}{1 - end}",
            "faces": _list([face]),
        }
        patches.append(_text({f"side{axis}{end}": entries}))
    return {
        "vertices": _list(SIDE * np.array(CORNERS)),
        "blocks": f"(hex (0 1 2 3 4 5 6 7) ({cells} {cells} {cells}) simpleGrading (1 1 1))",
        "boundary": f"({' '.join(patches)})",
    }


def _vortex(cells: int) -> np.ndarray:
    """The first velocity at the cells' centres, with x running fastest."""
    z, y, x = (np.indices((cells,) * 3).reshape(3, -1) + 0.5) * SIDE / cells
    return (
        np.column_stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y), 0 * z]) * np.cos(z)[:, None]
    )


def _field(dimensions: str, values: str) -> Entries:
    sides: Entries = {'"side.*"': {"type": "cyclic"}}
    return {"dimensions": dimensions, "internalField": values, "boundaryField": sides}


def _list(rows: np.ndarray | list[list[int]]) -> str:
    lines = ("(" + " ".join(map(str, row)) + ")" for row in np.asarray(rows).tolist())
    return f"{len(rows)}(" + "\n".join(lines) + ")"


def _text(entries: Entries) -> str:
    return "\n".join(
        f"{key} {{\n{_text(value)}\n}}" if isinstance(value, dict) else f"{key} {value};"
        for key, value in entries.items()
    )


def _write(path: Path, entries: Entries) -> None:
    kind = {"U": "volVectorField", "p": "volScalarField"}.get(path.name, "dictionary")
    header: Entries = {"version": 2.0, "format": "ascii", "class": kind, "object": path.name}
    path.parent.mkdir(exist_ok=True)
    path.write_text(_text({"FoamFile": header, **entries}) + "\n")


def _call(case: Path, *command: str) -> str:
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}
    ended = subprocess.run(command, cwd=case, env=environment, capture_output=True, text=True)
    if ended.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{ended.stdout[-2000:]}{ended.stderr[-2000:]}")
    return ended.stdout


def _energy(velocities: Path) -> float:
    values = velocities.read_text().partition("List<vector>")[2].partition(";")[0]
    numbers = np.array(values.translate(str.maketrans("()", "  ")).split(), dtype=float)
    return float(numbers[1:] @ numbers[1:] / 2 / numbers[0])
