"""From a tracked flow to displacements, frames in between and a forecast, on the frames' pixels.

Paths are those of the mismatch: straight, through the point at which the velocity is taken.
"""

from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from thermoflow.case.data.frames import filled
from thermoflow.case.loader import CaseFile
from thermoflow.case.timing.moments import intervals
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.exchange import Route, Stretches
from thermoflow.core.parallel import together
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.observations.correlation.confidence import MOST_DOUBTFUL, assess
from thermoflow.elements.observations.images import IMAGES, Images, described, write_film
from thermoflow.elements.observations.lighting import Lighting
from thermoflow.geometry.points import ScatteredPoints
from thermoflow.readers.image_files import Picture
from thermoflow.store.extra_array import ExtraArray

WIDEST_MARGIN = 64
# The summary has a list of each, with an entry for every pair.
FIGURES = ("largest_displacement", "remaining_difference", "doubtful_share")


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
        self._taken_names = {*source.case.quantities, *source.case.controls}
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
            if name not in self._taken_names  # Older cases were free to use `confidence`.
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

    def doubts(self, entry: dict[str, Any]) -> list[Doubt]:
        shares = zip(self._frames.pairs, entry["doubtful_share"], strict=True)
        unsound = [(first, share) for first, share in shares if share > MOST_DOUBTFUL]
        return [Doubt("unreliable_motion", self._complaint(*pair)) for pair in unsound]

    def _complaint(self, first: int, share: float) -> str:
        frames = self._frames
        names = " to ".join(frames.stack.pages.label(index) for index in (first, first + 1))
        may_be_gap = first % 2 and not frames.settings.paired
        cure = "track double frames with --paired, or else " if may_be_gap else ""
        return (
            f"pair {frames.pairs.index(first) + 1}, from {names}: the frames do not bear out the "
            f"motion in {share:.0%} of their texture, so they may be unrelated, too far apart, or "
            f"of a flow that leaves the plane; {cure}use only places where `confidence` is high"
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
        firsts = times[self._frames.pairs]
        count = len(firsts)
        return {
            "frame": times,
            "between_time": (firsts[:, None] + np.outer(lengths[:count], self._shares)).ravel(),
            "forecast_time": times[-1] + np.cumsum(lengths[count:]),
        }

    def _of_pairs(self, flows: Array) -> tuple[dict[str, list[NDArray]], dict[str, list[float]]]:
        """For this rank's pairs, the images of results.nc and the entries of the summary."""
        found: dict[str, list[NDArray]] = {name: [] for name in IMAGES}
        figures: dict[str, list[float]] = {name: [] for name in FIGURES}
        firsts = self._frames.pairs
        for index, flow in zip(self.rows.stretch, flows, strict=True):
            if index >= len(firsts):
                break
            first, second = self._frames.read([firsts[index], firsts[index] + 1])
            # In a film, the second frame of a pair is the first of the next.
            found["brightness"] += [first] if firsts[index] + 1 in firsts else [first, second]
            moves = self._moves(index, flow)
            images, numbers = self._compared((first, second), moves)
            for name, image in (images | self._flow_images(flow)).items():
                found[name].append(image.astype(np.float32))
            found["between"] += [self._between((first, second), moves, s) for s in self._shares]
            for name, number in zip(FIGURES, numbers, strict=True):
                figures[name].append(number)
        return found, figures

    def _compared(
        self, pair: tuple[Picture, Picture], moves: Array
    ) -> tuple[dict[str, Array], list[float]]:
        """A pair's displacement and how well that matches its frames: images, and `FIGURES`."""
        ahead = self._through(moves, self._pixels, 0)
        first, shows = filled(pair[0]), np.isfinite(pair[0])
        carried, seen = _warped(pair[1], self._pixels + ahead)
        misfit = self._misfit(first, carried, seen & shows)
        still = self._misfit(first, filled(pair[1]), np.isfinite(pair[1]) & shows)
        both = np.isfinite(misfit + still)
        left, whole = (float(np.linalg.norm(image[both])) for image in (misfit, still))
        identical = whole <= 1e-6 * np.linalg.norm(first[both])
        judged = assess(first, carried, seen & shows)
        images = {"u": ahead[0], "v": ahead[1], "misfit": misfit, "confidence": judged.confidence}
        largest = float(np.hypot(*ahead).max())
        return images, [largest, 0.0 if identical else left / whole, judged.doubtful_share]

    def _forecasts(self, flows: Array) -> list[NDArray]:
        """This rank's frames after the last, traced back through each interval. Collective."""
        count, last = len(self._frames.pairs), self._frames.shape[0] - 1
        origins = {index: self._pixels for index in self.rows.stretch if index >= count}
        for index in reversed(range(count, self.rows.size)):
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

    def _misfit(self, first: Array, second: Array, seen: NDArray[np.bool_]) -> Array:
        difference, mean = (second - first).ravel(), (first + second - 2 * first.mean()).ravel() / 2
        lighting = Lighting(first.shape, np.arange(first.size), self._degree)
        load = seen.ravel() * difference
        offset, gain = lighting.fitter(seen.ravel().astype(float), mean)(load, load * mean)
        return np.where(seen, (difference - offset - gain * mean).reshape(first.shape), np.nan)


def _sample(image: Array, points: Array, order: int) -> Array:
    return ndimage.map_coordinates(image, points, order=order, mode="nearest")


def _warped(frame: Picture, points: Array) -> tuple[Array, np.ndarray]:
    """A frame at some points, and whether it shows there."""
    shows = _sample(np.pad(np.isfinite(frame) * 1.0, 1), points[::-1] + 1, 1) > 0.99
    return _sample(filled(frame), points[::-1], 3), shows
