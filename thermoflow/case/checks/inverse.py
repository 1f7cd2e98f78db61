"""Checks of what an inverse problem adds to a case: `[data]`, `[tracking]`, `[continuation]`."""

from collections.abc import Iterator
from pathlib import Path

from thermoflow.case.schema import ParsedCase
from thermoflow.core.errors import suggest
from thermoflow.language.expression import parse
from thermoflow.language.names import DOMAIN
from thermoflow.readers.text import resolve

_IMAGE_KEYS = {"mask", "variable", "channel", "pixel_size", "origin", "interval", "times", "blur"}
_DATA_KEYS = {
    "file": {
        "column",
        "decimal",
        "time_column",
        "scale",
        "time_scale",
        "period",
        "along",
        "position_column",
    },
    "field": {"case", "changes", "start", "at"},
    "images": {*_IMAGE_KEYS, "paired", "scale", "at"},
    "shapes": {"variable", "interval", "times", "period", "scale"},
}
# What tracking adds to results.nc.
MOTION_NAMES = (
    *("u", "v", "velocity_x", "velocity_y", "vorticity", "pressure", "misfit", "brightness"),
    *("pair", "row", "column", "frame", "between", "between_time", "forecast", "forecast_time"),
)
TRACKING_TERMS = ("mismatch", "roughness")


def data(case: ParsedCase, folder: Path) -> Iterator[str]:
    for name, entry in case.data.items():
        key, written = f"data.{name}", entry.model_fields_set
        if len(kinds := written & set(_DATA_KEYS)) != 1:
            choices = "`file` for a table, `images`, `shapes`, or `field` for another run's"
            yield f"{key}: give either {choices}"
            continue
        (kind,) = kinds
        for other in sorted(written - _DATA_KEYS[kind] - kinds):
            yield f"{key}.{other}: has no meaning with `{kind}`; remove it"
        for part, file in (("file", entry.file), ("case", entry.case)):
            path = resolve(folder, file or "")
            path = path / "results.nc" if part == "case" and path.is_dir() else path
            if file is not None and not path.is_file():
                yield f"{key}.{part}: there is no file {path}; paths are relative to the case file"
        for other in sorted(
            written & ({"time_column", "time_scale", "period"} if entry.along else set())
        ):
            yield f"{key}.{other}: a table `along` an axis has no times; remove it"
        if entry.position_column and not entry.along:
            yield f'{key}.position_column: it belongs to a profile; add along = "x"'
        if entry.shapes and case.on_grid:
            yield f"{key}.shapes: a grid's walls cannot move; use finite elements"
        if entry.shapes and entry.scale <= 0:
            yield f"{key}.scale: it turns the shapes' lengths into the case's; give a positive one"
        if entry.times and entry.interval:
            yield f"{key}.times: give either `times` or `interval`"
        if entry.origin and not entry.pixel_size:
            yield f"{key}.origin: without `pixel_size` the frames fill the mesh; give both"


def tracking(case: ParsedCase) -> Iterator[str]:
    settings = case.tracking
    for name in case.controls:
        if case.controls[name].time == "pairs" and not settings:
            yield f"controls.{name}.time: pairs of frames need [tracking]; choose another"
    if not settings:
        return
    if settings.frames not in (images := [n for n, entry in case.data.items() if entry.images]):
        cure = suggest(settings.frames, images)
        yield f"tracking.frames: [data] has no images called '{settings.frames}'; {cure}"
    if case.time.steady or not case.flow:
        yield "tracking: it follows an unsteady flow; add [flow], and give [time] its steps"
    elif (control := case.controls.get(settings.control)) is None:
        cure = suggest(settings.control, case.controls)
        yield f"tracking.control: there is no control '{settings.control}'; {cure}"
    elif (
        case.flow.initial != parse(settings.control)
        or control.on != [DOMAIN]
        or control.time not in ("pairs", "constant")
        or control.element
    ):
        yield (
            f'tracking.control: it must be the initial velocity; set flow.initial = "'
            f'{settings.control}", with on = "domain", time = "pairs" or "constant", no `element`'
        )
    for section in ("quantities", "controls"):
        for name in sorted(set(getattr(case, section)) & set(MOTION_NAMES)):
            yield f"{section}.{name}: with [tracking], results.nc has its own '{name}'; rename it"
    for name in sorted(set(case.objective) & set(TRACKING_TERMS)):
        yield f"objective.{name}: [tracking] adds a term of that name; rename it"


def continuation(case: ParsedCase) -> Iterator[str]:
    settings, weight = case.continuation, case.continuation.weight
    if (name := settings.fit) is not None:
        if (control := case.controls.get(name)) is None:
            yield f"continuation.fit: there is no control '{name}'; {suggest(name, case.controls)}"
        elif control.on or not (case.time.steady or control.time == "constant"):
            yield f'continuation.fit: {name} must be one number; give it time = "constant", no `on`'
        elif not (control.lower and control.upper):
            yield f"continuation.fit: it searches between bounds; give {name} `lower` and `upper`"
        if weight and weight.rule == "iterated_balance":
            yield 'continuation.weight.rule: with `fit`, choose "balance" or "discrepancy"'
    if weight:
        penalised = [name for name in case.controls if case.controls[name].penalties]
        if not penalised:
            yield "continuation.weight: it multiplies the penalties; give a control penalty = 1"
        for name in sorted(set(weight.controls or ()) - set(penalised)):
            cure = suggest(name, penalised)
            yield f"continuation.weight.controls: there is no penalised control '{name}'; {cure}"
        if (weight.rule == "discrepancy") != bool(weight.noise):
            yield 'continuation.weight.noise: it goes with rule = "discrepancy"; give both'


def surrogate(case: ParsedCase) -> Iterator[str]:
    if not case.surrogate:
        return
    settings = case.continuation
    if settings.stages or settings.weight or settings.fit:
        yield "surrogate: it does not go with a continuation's stages, weight or fit; remove one"
    for name, control in case.controls.items():
        if control.divergence_free:
            yield f"controls.{name}.divergence_free: a surrogate cannot keep it; remove one"
    for name, limit in case.constraints.items():
        has_one_value = limit.when in ("end", "total") or case.time.steady
        if "start" in (limit.equals, limit.lower, limit.upper) and not has_one_value:
            yield (
                f'constraints.{name}: with a surrogate, "start" needs when = "end" or "total"; '
                "give a number"
            )
