"""The case that `thermoflow track` makes for some frames."""

import math
import re
import tomllib
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from thermoflow.case.data.frames import natural_key, read_frames
from thermoflow.case.loader import CaseFile, Table, apply_override, from_table
from thermoflow.case.sections.data import Data
from thermoflow.core.errors import InputError
from thermoflow.runs.request import Request

SMALLEST_FRAME = 24
MOST_CELLS = 64
# The first stage is blurred by this share of the frames' size, or by so many pixels if they have
# room. It finds motions of about twice its blur.
WIDEST_BLUR, USUAL_BLUR = 1 / 32, 8


@dataclass(frozen=True)
class Shoot:
    """Some frames, their scales in space and time, and how many more to make of them."""

    frames: list[Path]
    mask: Path | None
    pixel_size: float
    interval: float
    between: int
    forecast: int


def tracking_case(shoot: Shoot, request: Request) -> CaseFile:
    for flag, value in (("--pixel-size", shoot.pixel_size), ("--interval", shoot.interval)):
        if not 0 < value < math.inf:
            raise InputError(f"{flag} {value:g}: give a number greater than 0")
    files = {"images": [str(frame.absolute()) for frame in in_order(shoot.frames)]}
    files |= {"mask": [str(shoot.mask.absolute())]} if shoot.mask else {}
    table = tomllib.loads(resources.files(__package__).joinpath("tracking.toml").read_text())
    table["data"]["frames"] |= files
    for override in request.overrides:  # These may say how the files are to be read.
        apply_override(table, override)
    try:
        reading = {k: v for k, v in table["data"]["frames"].items() if k in (*files, "variable")}
        frames = read_frames(Data.model_validate(reading), Path(), least=2)
    except InputError as error:
        key, _, problem = str(error).partition(": ")
        raise InputError(f"--mask: {problem}" if key == "mask" else problem) from None
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError("--set data.frames: expected names of files and variables") from None
    count, rows, columns = frames.shape
    if min(rows, columns) < SMALLEST_FRAME:
        raise InputError(
            f"{frames.files[0]} has {columns} x {rows} pixels; give {SMALLEST_FRAME} or more a side"
        )
    names = dict.fromkeys(file.name for file in (frames.files[0], frames.files[-1]))
    table["title"] = f"The flow in {' to '.join(names)}".encode(errors="replace").decode()
    table["tracking"]["between"] = shoot.between
    table["parameters"] |= {"pixel": shoot.pixel_size, "interval": shoot.interval}
    table["parameters"] |= {"pairs": count - 1, "forecast": shoot.forecast}
    _coarse_to_fine(table, rows, columns)
    for override in request.overrides:
        apply_override(table, override)
    return request.checked(from_table(table, request.case))


def in_order(files: list[Path]) -> list[Path]:
    """The files in the order of their frames.

    A shell puts frame10 before frame2, so names that differ only in their numbers are sorted.

    Any other names, and numbers that were typed in falling order, keep the order given.
    """
    names, rising = [str(file) for file in files], sorted(files, key=natural_key)
    if len({re.sub(r"[0-9]+", "0", name).casefold() for name in names}) > 1:
        return files
    # Most locales sort without regard to punctuation.
    bare = sorted(names, key=lambda name: re.sub(r"[\W_]", "", name))
    as_by_shell = names in (bare, sorted(names))
    return files if files == rising[::-1] and not as_by_shell else rising


def _coarse_to_fine(table: Table, rows: int, columns: int) -> None:
    """Give a case its mesh, and the stages that lead to it.

    Each stage halves the blur and the cells. The last but one smooths all places alike.
    """
    size = math.sqrt(rows * columns)
    cell = max(min(max(size / 24, 4), 8), size / MOST_CELLS)
    table["parameters"] |= {"rows": rows, "columns": columns, "cell": round(cell)}

    def cells(side: float) -> list[int]:
        return [max(round((count + 2 * cell) / side), 3) for count in (columns, rows)]

    table["mesh"]["cells"], stages = cells(cell), []
    room = min(rows, columns) / 12
    widest = max(WIDEST_BLUR * size, USUAL_BLUR if room >= USUAL_BLUR else 1)
    blur = 2 ** round(math.log2(min(widest, room)))
    for stage_blur in [*(blur // 2**k for k in range(int(math.log2(blur)))), 0]:
        stages.append(
            {
                "data.frames.blur": stage_blur,
                "mesh.cells": cells(max(4 * stage_blur, cell * (2 if stage_blur else 1))),
                "tracking.smoothing": max(stage_blur, cell / 2.5),
                "tracking.lighting": min(round(min(rows, columns) / (12 * max(stage_blur, 1))), 6),
                "parameters.forecast": 0,
                "optimizer.step_tolerance": f"{0.01 * max(stage_blur, 1):g} * speed",
                "optimizer.max_iterations": 20,
            }
        )
    table["continuation"] = {"stages": stages}
