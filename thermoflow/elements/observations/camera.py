"""From a tracked flow to displacements, frames in between and a forecast, on the frames' pixels.

Paths are those of the mismatch: straight, through the point at which the velocity is taken.
"""

from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from thermoflow.case.data.frames import filled
from thermoflow.case.loader import CaseFile
from thermoflow.case.timing.moments import intervals
from thermoflow.core.arrays import Array
from thermoflow.core.exchange import Route, Stretches
from thermoflow.core.parallel import together
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.observations.images import IMAGES, Images, described, write_film
from thermoflow.elements.observations.lighting import Lighting
from thermoflow.geometry.points import ScatteredPoints
from thermoflow.readers.image_files import Picture
from thermoflow.store.extra_array import ExtraArray

WIDEST_MARGIN = 64


class MotionCamera:
    """The extra recording of a tracked flow: its velocity on the frames' pixels.

    Its array has a row for each interval between frames, and each rank holds a stretch of those.
    Positions and displacements are in pixels, and over (column or row, row, column).
    """

    name = "motion"

    def __init__(
        self, source: CaseFile, discretisation: Discretisation, lighting_degree: int
    ) -> None:
        settings = source.case.tracking
        assert settings
        self._degree = lighting_degree
        self._settings, self._fields = settings, discretisation.fields
        self._frames = frames = source.frames[settings.frames]
        self._intervals = intervals(source.case.time, frames)
        self._placement = frames.placement(discretisation.domain.bounds)
        beyond = -self._placement.to_pixels(discretisation.domain.bounds).min()
        self._margin = margin = int(np.clip(beyond, 1, WIDEST_MARGIN))
        self._comm = comm = discretisation.domain.comm
        self.rows = Stretches.even(comm, len(self._intervals))
        self._size = rows, columns = [count + 2 * margin for count in frames.shape[1:]]
        share = Stretches.even(comm, rows * columns).stretch
        down, across = np.divmod(np.arange(share.start, share.stop), columns)
        asked = self._placement.to_points(np.stack([across, down], axis=-1) - float(margin))
        points = ScatteredPoints(discretisation.domain, asked)
        self._own_pixels, self._matrix = points.own, cache(points.matrix)

    def blank(self) -> Array:
        return np.zeros((len(self.rows.stretch), *self._size, 3), np.float32)

    def record(self, step: int, flows: Array) -> None:
        """Keep the velocity and the pressure if this step is in the middle of an interval."""
        if step not in self._intervals:
            return
        index = list(self._intervals).index(step)
        values = np.zeros((len(self._own_pixels), 3), np.float32)
        values[:, :2] = self._sampled("velocity")
        if "pressure" in self._fields:
            values[:, 2:] = self._sampled("pressure")
        route = Route(self._comm, self.rows.owners(np.array([index])).repeat(len(values)))
        pixels, values = route.send(self._own_pixels), route.send(values)
        if index in self.rows.stretch:
            flow = flows[index - self.rows.stretch.start].reshape(-1, 3)
            flow[:] = np.nan, np.nan, np.nan if "pressure" in self._fields else 0
            flow[pixels] = values

    def conclude(
        self, flows: Array, fields: Path | None
    ) -> tuple[dict[str, Any], dict[str, ExtraArray]]:
        comm = self._comm
        found, figures = together(comm, lambda: self._of_pairs(flows))
        found["forecast"] = self._forecasts(flows)
        motion: Images = {
            name: np.array(found.pop(name), np.float32).reshape(-1, *self._frames.shape[1:])
            for name in IMAGES
        }
        motion |= self._times()
        if fields:
            write_film(fields / "frames", motion, comm)
        # A sum of lists joins them in the order of the ranks.
        entry = {name: comm.allreduce(values) for name, values in figures.items()}
        return entry, described(motion, comm)

    def describe(self, entry: dict[str, Any]) -> str:
        largest = max(entry["largest_displacement"])
        remaining = np.mean(entry["remaining_difference"])
        return (
            f"The material moves by up to {largest:.3g} pixels a frame, and that leaves "
            f"{remaining:.0%} of the difference between the frames."
        )

    @cached_property
    def _pixels(self) -> Array:
        """Those of a whole frame. Only a rank that holds an interval needs them."""
        return np.indices(self._frames.shape[1:], dtype=float)[::-1]

    @property
    def _shares(self) -> Array:
        """How far through a pair each frame in between lies."""
        return np.arange(1, self._settings.between + 1) / (self._settings.between + 1)

    def _sampled(self, name: str) -> Array:
        field = self._fields[name]
        nodal = field.function.dat.data_ro_with_halos.reshape(-1, field.space.value_size)
        return self._matrix(field.space) @ nodal

    def _times(self) -> Images:
        times, lengths = self._frames.times, list(self._intervals.values())
        count = len(times) - 1
        return {
            "frame": times,
            "between_time": (times[:-1, None] + np.outer(lengths[:count], self._shares)).ravel(),
            "forecast_time": times[-1] + np.cumsum(lengths[count:]),
        }

    def _of_pairs(self, flows: Array) -> tuple[dict[str, list[NDArray]], dict[str, list[float]]]:
        """For this rank's pairs, the images of results.nc and the entries of the summary."""
        found: dict[str, list[NDArray]] = {name: [] for name in IMAGES}
        own, count = self.rows.stretch, self._frames.shape[0] - 1
        pairs, largest, remaining = range(own.start, min(own.stop, count)), [], []
        frames = list(self._frames.read(range(pairs.start, pairs.stop + 1))) if pairs else []
        # The second frame of a rank's last pair is the first of another's.
        found["brightness"] = frames if pairs.stop == count else frames[:-1]
        for index, flow, pair in zip(pairs, flows, pairwise(frames), strict=False):
            moves = self._moves(index, flow)
            ahead = self._through(moves, self._pixels, 0)
            misfit, still = (self._misfit(pair, shift) for shift in (ahead, 0 * ahead))
            images = {"u": ahead[0], "v": ahead[1], "misfit": misfit, **self._flow_images(flow)}
            for name, image in images.items():
                found[name].append(image.astype(np.float32))
            found["between"] += [self._between(pair, moves, share) for share in self._shares]
            both = np.isfinite(misfit + still)
            largest.append(float(np.hypot(*ahead).max()))
            left, whole = (float(np.linalg.norm(image[both])) for image in (misfit, still))
            identical = whole <= 1e-6 * np.linalg.norm(pair[0][both])
            remaining.append(0.0 if identical else left / whole)
        return found, {"largest_displacement": largest, "remaining_difference": remaining}

    def _forecasts(self, flows: Array) -> list[NDArray]:
        """This rank's frames after the last, traced back through each interval. Collective."""
        last = self._frames.shape[0] - 1
        origins = {index: self._pixels for index in self.rows.stretch if index >= last}
        for index in reversed(range(last, self.rows.size)):
            later = [k for k in origins if k >= index]
            for flow in self.rows.fetch(flows, np.array([index] if later else [], dtype=int)):
                moves = self._moves(index, flow)
                for k in later:
                    origins[k] = origins[k] - self._through(moves, origins[k], 1)
        frames = together(self._comm, lambda: list(self._frames.read([last] if origins else [])))
        return [_warped(frames[0], points)[0] for points in origins.values()]

    def _moves(self, index: int, flow: Array) -> Array:
        """The velocity in an interval, times the length of that."""
        length = list(self._intervals.values())[index]
        return np.array([filled(flow[..., k]) * length / self._placement.step[k] for k in (0, 1)])

    def _flow_images(self, flow: Array) -> dict[str, Array]:
        (across, down), inner = self._placement.step, (slice(self._margin, -self._margin),) * 2
        u, v, pressure = np.moveaxis(flow, -1, 0)
        vorticity = np.gradient(v, across, axis=1) - np.gradient(u, down, axis=0)
        return {
            "velocity_x": u[inner],
            "velocity_y": v[inner],
            "vorticity": vorticity[inner],
            "pressure": pressure[inner] - np.nanmean(pressure[inner]),
        }

    def _through(self, moves: Array, points: Array, share: float) -> Array:
        """The displacement of the material that is at some points after a share of the interval."""
        found = np.zeros_like(points)
        for _ in range(30):
            middles = (points + (0.5 - share) * found)[::-1] + self._margin
            last, found = found, np.array([_sample(component, middles, 1) for component in moves])
            if np.abs(found - last).max() < 1e-4:
                break
        return found

    def _between(self, pair: tuple[Picture, Picture], moves: Array, share: float) -> Array:
        """Each frame counts by how near it is in time, unless only one shows the material."""
        through = self._through(moves, self._pixels, share)
        first, first_seen = _warped(pair[0], self._pixels - share * through)
        second, second_seen = _warped(pair[1], self._pixels + (1 - share) * through)
        weights = (1 - share) * (first_seen + 1e-9), share * (second_seen + 1e-9)
        return (weights[0] * first + weights[1] * second) / sum(weights)

    def _misfit(self, pair: tuple[Picture, Picture], ahead: Array) -> Array:
        first, (second, seen) = filled(pair[0]), _warped(pair[1], self._pixels + ahead)
        seen &= np.isfinite(pair[0])
        difference, mean = (second - first).ravel(), (first + second - 2 * first.mean()).ravel() / 2
        lighting = Lighting(first.shape, np.arange(first.size), self._degree)
        load = seen.ravel() * difference
        offset, gain = lighting.fitter(seen.ravel(), mean)(load, load * mean)
        return np.where(seen, (difference - offset - gain * mean).reshape(first.shape), np.nan)


def _sample(image: Array, points: Array, order: int) -> Array:
    return ndimage.map_coordinates(image, points, order=order, mode="nearest")


def _warped(frame: Picture, points: Array) -> tuple[Array, np.ndarray]:
    """A frame at some points, and whether it shows there."""
    shows = _sample(np.pad(np.isfinite(frame) * 1.0, 1), points[::-1] + 1, 1) > 0.99
    return _sample(filled(frame), points[::-1], 3), shows
