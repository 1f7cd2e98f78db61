"""The data that vary in space, on a model's mesh: images, and the fields of other runs."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from thermoflow.builder.film import coordinates
from thermoflow.builder.other_run import OtherRun
from thermoflow.builder.sampled_frames import SampledFrames
from thermoflow.builder.truth_run import TruthRun
from thermoflow.case.data.frames import Frames
from thermoflow.case.data.origins import Origin, parts_to_carry
from thermoflow.case.data.recording import Frame, Recording
from thermoflow.case.data.variants import earlier_run, truth_case, twin_case
from thermoflow.case.identity import essence, run_of, same_mesh
from thermoflow.case.loader import CaseFile
from thermoflow.case.sections.data import Data
from thermoflow.case.sections.time import Time
from thermoflow.case.timing.signals import Waveform
from thermoflow.case.timing.time_basis import Levels
from thermoflow.core.errors import CaseError, InputError, SolveError
from thermoflow.elements.model.spaces import element_of
from thermoflow.geometry.domain import Domain
from thermoflow.grids.mesh.grid import Grid
from thermoflow.problem.parts import TrueValues

# Takes the frames that are missing of a run, on this domain or else on its own.
Runner = Callable[[OtherRun, Domain | Grid | None], None]


class Recordings:
    """The source of data that vary in space. A continuation's stages share it, and so its runs.

    A runner that takes no frame leaves those fields zero.
    """

    def __init__(
        self, runner: Runner, settle: Callable[[CaseFile, "Recordings"], CaseFile]
    ) -> None:
        """Start with no run. `settle` makes the choices that a case leaves to its data."""
        self._runner, self._settle = runner, settle
        self._runs: dict[str, OtherRun] = {}
        self._truths: dict[str, TruthRun] = {}

    def of(self, source: CaseFile, domain: Domain | Grid) -> dict[str, Recording]:
        found = {}
        for name, frames in source.frames.items():
            for key, visible in ((name, False), (f"{name}_visible", True)):
                sampled = partial(SampledFrames, frames, domain, visible)
                found[key] = Recording((), None, partial(_frames_at, frames), sampled)
        data = source.case.data
        for name, profile in source.waveforms.items():
            if along := data[name].along:
                on = partial(_profile, name, profile, "xyz".index(along), domain)
                found[name] = Recording((), None, lambda _: ((0, 1.0),), on)
        for name in source.shapes:
            from thermoflow.builder.wall_motion import wall_motion  # VTK is slow to load.

            assert isinstance(domain, Domain)
            found[name] = wall_motion(source, name, domain)
        runs = {name: self._ask(source, name) for name in data if data[name].field}
        for name, other in runs.items():
            if other.missing:
                # Further frames must lie on the nodes of the first, which a new mesh would not.
                shared = domain if same_mesh(source, other.source) else None
                with _blaming(source, name):
                    self._runner(other, next((f.domain for f in other.films.values()), shared))
        return found | {name: _recording(source, name, runs[name], domain) for name in runs}

    def truth(self, source: CaseFile, domain: Domain | Grid) -> TrueValues | None:
        if not source.case.truth:
            return None
        theirs = truth_case(source)
        key, changes = f"truth {essence(theirs)}", source.case.truth.changes
        run = self._truths.setdefault(
            key, TruthRun("truth", key, theirs, None, changes, lambda c: c)
        )
        if run.missing:
            try:
                self._runner(run, domain if same_mesh(source, theirs) else None)
            except (InputError, SolveError) as error:
                raise error.within("truth") from None
        return run.values()

    def _ask(self, source: CaseFile, name: str) -> OtherRun:
        """The run that gives some data, which now knows the frames that those need."""
        data, ours = source.case.data[name], source.case.time
        twin = twin_case(source, name)
        key = run_of(source, name, twin)
        if key not in self._runs:

            def settle(case: CaseFile) -> CaseFile:
                return self._settle(case, self)

            with _blaming(source, name):
                folder = earlier_run(source, name)
                self._runs[key] = OtherRun(name, key, settle(twin), folder, data.changes, settle)
        other = self._runs[key]
        levels_at = partial(_weights, data, ours, other.source.case.time)
        steps = {step for own in range(ours.steps + 1) for step, _ in levels_at(ours.at(own))}
        other.wanted.setdefault(data.field or "", set()).update(steps)
        for part in _parts_to_carry(source, name, other):
            other.wanted.setdefault(part, set()).update(step for step, _ in levels_at(0))
        return other


@contextmanager
def _blaming(source: CaseFile, name: str) -> Iterator[None]:
    """Put the key that names another run before that run's errors."""
    try:
        yield
    except (InputError, SolveError) as error:
        key = "case" if source.case.data[name].case else "changes"
        raise error.within(f"data.{name}.{key}") from None


def _recording(source: CaseFile, name: str, other: OtherRun, domain: Domain | Grid) -> Recording:
    data, theirs = source.case.data[name], other.source.case
    field = data.field or ""
    levels_at = partial(_weights, data, source.case.time, theirs.time)
    is_vector = field == "velocity" and not theirs.law
    shape = (domain.dimension,) if is_vector else ()
    element = element_of(theirs, field)
    if not (film := other.films.get(field)):
        return Recording(shape, element, levels_at, lambda nodes: lambda step: 0.0)
    if film.domain.dimension != domain.dimension:
        raise CaseError(f"data.{name}: that run's mesh is not {domain.dimension}D; match them")

    def at_start(part: str, nodes: Any) -> Any:
        frame = other.films[part].on(domain, nodes, extended=True)
        return sum(share * frame(step) for step, share in levels_at(0))

    parts = {part: partial(at_start, part) for part in _parts_to_carry(source, name, other)}
    step, shared = _first_step(source, name, other), same_mesh(source, other.source)
    origin = Origin(theirs, step, field, shared, parts) if parts else None
    return Recording(shape, element, levels_at, partial(film.on, domain), origin)


def _parts_to_carry(source: CaseFile, name: str, other: OtherRun) -> list[str]:
    step, shared = _first_step(source, name, other), same_mesh(source, other.source)
    return parts_to_carry(source.case, name, other.source.case, step, shared)


def _first_step(source: CaseFile, name: str, other: OtherRun) -> int:
    """The other run's step at our start, or the one before it."""
    (step, _), *_ = _weights(source.case.data[name], source.case.time, other.source.case.time, 0)
    return step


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
    """A table along one axis, interpolated to some nodes.

    A table of cell centres may stop short of each end by the distance between its lines.
    """
    (low, high), positions = domain.bounds[:, axis], table.times
    slack = 1e-9 * (high - low) + np.diff(positions)[[0, -1]]
    if positions[0] > low + slack[0] or positions[-1] < high - slack[1]:
        raise CaseError(
            f"data.{name}.file: its positions run from {positions[0]:g} to {positions[-1]:g}, "
            f"but the mesh from {low:g} to {high:g}; extend it"
        )
    values = np.interp(coordinates(domain, nodes)[:, axis], positions, table.values)
    return lambda _: values


def _frames_at(frames: Frames, time: float) -> Levels:
    """Straight lines between frames, held beyond the last."""
    moment = time if frames.settings.at is None else frames.settings.at
    return _between(float(np.interp(moment, frames.times, np.arange(len(frames.times)))))
