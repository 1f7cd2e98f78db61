"""The data that vary in space, on a model's mesh: images, and the fields of other runs."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from scipy import ndimage

from thermoflow.adjoint.stepper import Array
from thermoflow.case.frames import Frames, filled
from thermoflow.case.identity import run_of, same_mesh
from thermoflow.case.loader import CaseFile
from thermoflow.case.recording import Frame, Recording
from thermoflow.case.sections.data import Data
from thermoflow.case.sections.time import Time
from thermoflow.case.signals import Waveform
from thermoflow.case.time_basis import Levels
from thermoflow.case.variants import earlier_run, twin_case
from thermoflow.errors import CaseError, InputError, SolveError
from thermoflow.geometry.domain import Domain
from thermoflow.grids.grid import Grid
from thermoflow.problem.film import Film, coordinates
from thermoflow.schemes.model import element_of


class Showing(Protocol):
    """A problem in the middle of a run."""

    domain: Domain | Grid

    def nodes_of(self, field: str) -> Any: ...

    def values_of(self, field: str) -> Array: ...


Steps = Iterator[tuple[int, Showing]]
# Runs a case, on this domain or on its own, with the controls in this folder or its initial ones.
Runner = Callable[[CaseFile, Domain | Grid | None, Path | None], Steps]


class Recordings:
    """It keeps the other runs' fields, so that the stages of a continuation share them.

    A run that yields no step leaves its fields zero.
    """

    def __init__(
        self, runner: Runner, settle: Callable[[CaseFile, "Recordings"], CaseFile]
    ) -> None:
        """`settle` makes the choices that a case leaves to its data."""
        self._runner, self._settle = runner, settle
        self._films: dict[tuple[str, str], Film] = {}

    def of(self, source: CaseFile, domain: Domain | Grid) -> dict[str, Recording]:
        found = {}
        for name, frames in source.frames.items():
            for key, visible in ((name, False), (f"{name}_visible", True)):
                sampled = partial(_sampled, frames, domain, visible)
                found[key] = Recording((), None, partial(_frames_at, frames), sampled)
        data, time = source.case.data, source.case.time
        for name, profile in source.waveforms.items():
            if along := data[name].along:
                on = partial(_profile, name, profile, "xyz".index(along), domain)
                found[name] = Recording((), None, lambda _: ((0, 1.0),), on)
        twins = {name: twin_case(source, name) for name, each in data.items() if each.field}
        keys = {name: run_of(source, name, twin) for name, twin in twins.items()}
        settled: dict[str, CaseFile] = {}
        for key in dict.fromkeys(keys.values()):
            names = [name for name in twins if keys[name] == key]
            twin = twins[names[0]]
            shared = domain if same_mesh(source, twin) else None
            try:
                twin = settled[key] = self._settle(twin, self)
                run = self._runner(twin, shared, earlier_run(source, names[0]))
                self._record(key, run, time, twin.case.time, [data[name] for name in names])
            except (InputError, SolveError) as error:
                place = f"data.{names[0]}.{'case' if data[names[0]].case else 'changes'}"
                raise error.within(place) from None
        for name in twins:
            twin, field = settled[keys[name]], data[name].field or ""
            film = self._films.get((keys[name], field))
            if film and film.domain.dimension != domain.dimension:
                raise CaseError(
                    f"data.{name}: that run's mesh is not {domain.dimension}D; match them"
                )
            weights = partial(_weights, data[name], time, twin.case.time)
            shape = (domain.dimension,) * (field == "velocity" and not twin.case.law)
            element = element_of(twin.case, field)
            frames_on = partial(film.on, domain) if film else lambda nodes: lambda step: 0.0
            found[name] = Recording(shape, element, weights, frames_on)
        return found

    def _record(
        self, key: str, steps_of_run: Steps, time: Time, theirs: Time, wanted: list[Data]
    ) -> None:
        missing: dict[str, set[int]] = {}
        for data in wanted:
            film = self._films.get((key, field := data.field or ""))
            for step in range(time.steps + 1):
                steps = dict(_weights(data, time, theirs, time.at(step))).keys()
                missing.setdefault(field, set()).update(
                    steps - (film.frames.keys() if film else ())
                )
        if not (every := set().union(*missing.values())):
            return
        last = max(every)
        for step, run in steps_of_run:
            for field in (field for field, steps in missing.items() if step in steps):
                film = self._films.setdefault((key, field), Film(run.domain, run.nodes_of(field)))
                film.frames[step] = run.values_of(field)
            if step == last:
                break


def _weights(data: Data, ours: Time, theirs: Time, time: float) -> Levels:
    """The other run's steps that make up the data at one of our times."""
    if theirs.steady or (ours.steady and data.at is None):
        return ((theirs.steps, 1.0),)
    if data.at is not None:
        return ((round(data.at / theirs.weight), 1.0),)
    moment = data.start + ours.at(round(time / ours.weight))
    return _between(min(moment / theirs.weight, theirs.steps))


def _between(position: float) -> Levels:
    if abs(position - round(position)) < 1e-6:
        return ((round(position), 1.0),)
    return (math.floor(position), 1 - position % 1), (math.ceil(position), position % 1)


def _profile(name: str, table: Waveform, axis: int, domain: Domain | Grid, nodes: Any) -> Frame:
    """A table of cell centres may stop short of each end by the distance between its lines."""
    (low, high), given = domain.bounds[:, axis], table.times
    slack = 1e-9 * (high - low) + np.diff(given)[[0, -1]]
    if given[0] > low + slack[0] or given[-1] < high - slack[1]:
        raise CaseError(
            f"data.{name}.file: its positions run from {given[0]:g} to {given[-1]:g}, but the mesh "
            f"from {low:g} to {high:g}; extend it"
        )
    values = np.interp(coordinates(domain, nodes)[:, axis], given, table.values)
    return lambda _: values


def _frames_at(frames: Frames, time: float) -> Levels:
    """Straight lines between frames, held beyond the last."""
    moment = time if frames.settings.at is None else frames.settings.at
    return _between(float(np.interp(moment, frames.times, np.arange(len(frames.times)))))


def _sampled(frames: Frames, domain: Domain | Grid, visible: bool, nodes: Any) -> Frame:
    """Cubic splines between pixels."""
    settings, shape = frames.settings, np.array(frames.values.shape[1:])[:, None]
    pixels = frames.placement(domain.bounds).to_pixels(coordinates(domain, nodes)).T[::-1]
    inside = ((pixels > -0.501) & (pixels < shape - 0.499)).all(axis=0)

    @cache
    def frame(index: int) -> Array:
        values = frames.values[index]
        if visible:
            seen = np.isfinite(values).astype(float)
            return inside * ndimage.map_coordinates(seen, pixels, order=1, mode="nearest")
        # The slope is continued across the edge, so that the outer half pixel is not flattened.
        padded = np.pad(filled(values), 8, mode="reflect", reflect_type="odd")
        blurred = ndimage.gaussian_filter(padded, settings.blur)
        return ndimage.map_coordinates(blurred, pixels.clip(-0.5, shape - 0.5) + 8, mode="nearest")

    return frame
