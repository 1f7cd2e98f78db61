"""The case that `thermoflow track` makes for some frames."""

import math
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path

from pydantic import ValidationError

from thermoflow.case.data.frames import Frames, frame_files, natural_key, read_frames
from thermoflow.case.loader import CaseFile, Table, apply_override, from_table
from thermoflow.case.sections.data import Data
from thermoflow.core.errors import InputError
from thermoflow.runs.request import Request
from thermoflow.starters.double_frames import double_frames

READING_KEYS = ("images", "mask", "variable", "channel", "paired")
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
    channel: str | None = None
    paired: bool | None = None
    """Whether they are double frames. By default their names tell."""


def tracking_case(shoot: Shoot, request: Request) -> CaseFile:
    for flag, value in (("--pixel-size", shoot.pixel_size), ("--interval", shoot.interval)):
        if not 0 < value < math.inf:
            raise InputError(f"{flag} {value:g}: give a number greater than 0")
    table = tomllib.loads(resources.files(__package__).joinpath("tracking.toml").read_text())
    if older := _older_case(request):
        table["boundaries"] = older["boundaries"]
        table["tracking"] = {key: table["tracking"][key] for key in ("frames", "control")}
        shoot = replace(shoot, paired=bool(shoot.paired))
    table["data"]["frames"] |= _reading(shoot)
    for override in request.overrides:  # These may say how the files are to be read.
        apply_override(table, override)
    frames = _checked_frames(table)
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
    cell = _give_mesh(table, rows, columns)
    if table["tracking"].get("start") != "correlation":
        _coarse_to_fine(table, rows, columns, cell)
    for override in request.overrides:
        apply_override(table, override)
    return request.checked(from_table(table, request.case))


def _older_case(request: Request) -> Table | None:
    """The case of a run to resume, if that was begun by a release without `tracking.start`."""
    if not (request.resume and request.folder.checkpoint.exists()):
        return None
    try:
        stored = tomllib.loads(request.folder.case.read_text())
    except (OSError, ValueError):
        return None  # The checkpoint's own record then says what differs.
    is_tracked = "tracking" in stored and "boundaries" in stored
    return stored if is_tracked and "start" not in stored["tracking"] else None


def _reading(shoot: Shoot) -> Table:
    """The keys of `[data.frames]` that say which files to read, and how."""
    images = [str(frame.absolute()) for frame in in_order(shoot.frames)]
    masks = [str(shoot.mask.absolute())] if shoot.mask else []
    with _naming_flags():
        files, _ = frame_files(Path(), images, masks)
    doubles = None if shoot.paired is False else double_frames(files)
    if doubles and doubles != files:
        images = list(map(str, doubles))
    keys: Table = {"images": images}
    if masks:
        keys["mask"] = masks
    if shoot.paired or doubles:
        keys["paired"] = True
    if shoot.channel:
        keys["channel"] = int(shoot.channel) if shoot.channel.isdecimal() else shoot.channel
    return keys


def _checked_frames(table: Table) -> Frames:
    try:
        keys = table["data"]["frames"]
        settings = Data.model_validate({key: keys[key] for key in READING_KEYS if key in keys})
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        if isinstance(error, ValidationError) and error.errors()[0]["loc"][0] == "channel":
            raise InputError("--channel: give grey, red, green, blue or a number from 1") from None
        raise InputError("--set data.frames: expected names of files and variables") from None
    with _naming_flags():
        return read_frames(settings, Path(), least=2)


@contextmanager
def _naming_flags() -> Iterator[None]:
    """Turn the key with which an error in the frames begins into the command's flag."""
    try:
        yield
    except InputError as error:
        key, _, problem = str(error).partition(": ")
        raise InputError(problem if key == "images" else f"--{key}: {problem}") from None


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


def _give_mesh(table: Table, rows: int, columns: int) -> float:
    """Give a case its mesh. Returns the side of the cells in pixels."""
    size = math.sqrt(rows * columns)
    cell = max(min(max(size / 24, 4), 8), size / MOST_CELLS)
    table["parameters"] |= {"rows": rows, "columns": columns, "cell": round(cell)}
    table["mesh"]["cells"] = _cells(rows, columns, cell, cell)
    return cell


def _cells(rows: int, columns: int, margin: float, side: float) -> list[int]:
    return [max(round((count + 2 * margin) / side), 3) for count in (columns, rows)]


def _coarse_to_fine(table: Table, rows: int, columns: int, cell: float) -> None:
    """Give a case the stages by which a search that starts from rest finds large motions.

    Each stage halves the blur and the cells. The last but one smooths all places alike.
    """
    size, stages = math.sqrt(rows * columns), []
    room = min(rows, columns) / 12
    widest = max(WIDEST_BLUR * size, USUAL_BLUR if room >= USUAL_BLUR else 1)
    blur = 2 ** round(math.log2(min(widest, room)))
    for stage_blur in [*(blur // 2**k for k in range(int(math.log2(blur)))), 0]:
        side = max(4 * stage_blur, cell * (2 if stage_blur else 1))
        stages.append(
            {
                "data.frames.blur": stage_blur,
                "mesh.cells": _cells(rows, columns, cell, side),
                "tracking.smoothing": max(stage_blur, cell / 2.5),
                "tracking.lighting": min(round(min(rows, columns) / (12 * max(stage_blur, 1))), 6),
                "parameters.forecast": 0,
                "optimizer.step_tolerance": f"{0.01 * max(stage_blur, 1):g} * speed",
                "optimizer.max_iterations": 20,
            }
        )
    table["optimizer"] |= {"step_tolerance": "1e-3 * speed", "max_iterations": 60}
    table["continuation"] = {"stages": stages}
