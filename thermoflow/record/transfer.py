"""Controls from one problem to another, directly or through a results file.

No rank holds a control whole. Each has a share, and answers for the points that are nearest to it.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from thermoflow.case.sections.shape import SHAPE
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError, InputError
from thermoflow.core.exchange import Route, Stretches
from thermoflow.core.nearest import nearest_ranks
from thermoflow.core.parallel import together
from thermoflow.problem.control import Control
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.record.control_shares import share_controls, with_shifts
from thermoflow.record.shaping.origin import EarlierShape
from thermoflow.store.folder import RunFolder
from thermoflow.store.results import control_names, reading
from thermoflow.store.stored_control import StoredControl

# A node may be this far from the stored control's cells, as a share of the mesh's extent.
REACH = 0.1


def read_controls(problem: DiscreteProblem, folder: Path) -> tuple[Array, list[str]]:
    """Another run's controls on this mesh and these steps, and the names that it lacks.

    Those keep their initial values. So does the shape, if this mesh has that run's shape already.
    """
    comm, parts = problem.comm, problem.controls.split(problem.controls.initial)
    wanted = [control.name for control in parts]

    def read() -> dict[str, StoredControl]:
        with reading(RunFolder(folder).results) as dataset:
            names, share = control_names(dataset), (comm.rank, comm.size)
            if not set(names) & set(wanted):
                raise InputError(
                    f"--control {folder}: its controls ({', '.join(names) or 'none'}) are not "
                    f"those of the case ({', '.join(wanted) or 'none'}); give them the same names"
                )
            return {n: StoredControl.read(dataset, n, share) for n in names if n in wanted}

    shares = together(comm, read)
    missing = [name for name in wanted if name not in shares]
    if earlier := EarlierShape.find(problem, folder):
        earlier.require_usable(problem)
        if earlier.is_reached or earlier.was_remeshed:
            shares = {name: share.on_shape() for name, share in shares.items() if name != SHAPE}
    for control in parts:
        if control.name in shares:
            try:
                parts[control] = _interpolate(problem, shares[control.name], control)
            except ValueError as error:
                raise InputError(f"--control {folder}: controls.{control.name} {error}") from None
    return problem.controls.join(parts), missing


def carry_controls(source: DiscreteProblem, vector: Array, target: DiscreteProblem) -> Array:
    """A control vector of one stage of a continuation as one of the next."""
    shares, parts = share_controls(source, vector), {}
    for control in target.controls:
        try:
            parts[control] = _interpolate(target, shares[control.name], control)
        except ValueError as error:
            raise CaseError(f"continuation.stages: controls.{control.name} {error}") from None
    return target.controls.join(parts)


def carry_to_new_mesh(
    source: DiscreteProblem, vector: Array, target: DiscreteProblem, control: Array
) -> Array:
    """A vector as one of a problem whose mesh has the shape that `control` gives the source's."""
    shares = with_shifts(source, control, share_controls(source, vector))
    parts = {own: np.zeros(own.shape) for own in target.controls}
    for own in parts:
        if own.name != SHAPE:
            try:
                parts[own] = _interpolate(target, shares[own.name].on_shape(), own)
            except ValueError as error:
                raise CaseError(f"controls.{own.name} {error}") from None
    return target.controls.join(parts)


def _interpolate(problem: DiscreteProblem, share: StoredControl, control: Control) -> Array:
    """A stored control at this rank's nodes. It raises ValueError on all ranks or on none."""
    comm, points = problem.comm, control.coordinates
    if share.values.shape[2] != control.shape[2]:
        raise ValueError(f"has {share.values.shape[2]} components there; make `initial` match")
    if share.points is None:
        return np.repeat(_at_levels(share, control), len(points), axis=1)
    if control.uniform:
        raise ValueError("varies in space there, but not here; give it `on`")
    if share.points.shape[1] != problem.domain.dimension:
        raise ValueError(f"lies on a {share.points.shape[1]}D mesh there; use a like mesh")
    piece = _with_all_its_nodes(comm, share)
    assert piece.points is not None

    def distance(asked: Array) -> Array:
        return piece.interpolate(piece.values[:1], asked)[1]

    route = Route(comm, nearest_ranks(comm, piece.points, points, distance))
    values, distances = piece.interpolate(_at_levels(piece, control), route.send(points))
    distances = route.answer(distances)
    farthest = points[np.argsort(distances)[-1:]].round(6).tolist()
    largest, (point,) = max(comm.allgather((distances.max(initial=-1), farthest)))
    if largest > REACH * np.ptp(problem.domain.bounds, axis=0).max():
        raise ValueError(f"has no values near {point} there; give it the same `on` and shape")
    return route.answer(values.swapaxes(0, 1)).swapaxes(0, 1)


def _at_levels(stored: StoredControl, control: Control) -> Array:
    if control.times is None:
        return stored.values.mean(axis=0, keepdims=True)
    return stored.at_times(control.times)


def _with_all_its_nodes(comm: MPI.Comm, share: StoredControl) -> StoredControl:
    """A share as a control of its own: with the nodes of its cells that other ranks hold."""
    assert share.points is not None and share.cells is not None
    nodes = Stretches(comm, len(share.points))
    numbers = np.union1d(share.cells, np.arange(nodes.stretch.start, nodes.stretch.stop))
    return replace(
        share,
        values=nodes.fetch(share.values.swapaxes(0, 1), numbers).swapaxes(0, 1),
        points=nodes.fetch(share.points, numbers),
        cells=np.searchsorted(numbers, share.cells),
    )
