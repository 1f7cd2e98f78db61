"""Boxes of pixels, so that a rank need keep only the part of an image that it looks at."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.core.parallel import together


@dataclass(frozen=True)
class PixelWindow:
    """The pixels from `start` up to but not including `stop`, along an image's first two axes."""

    start: tuple[int, ...]
    stop: tuple[int, ...]

    @classmethod
    def around(cls, points: Array, shape: Sequence[int], margin: float = 0) -> "PixelWindow":
        """All that a cubic spline reads within a margin of some points, over (point, axis).

        Points beyond the image count as on its edge. Without any, it is a corner of the image.
        """
        start, stop = [], []
        for positions, count in zip(points.T, shape, strict=True):
            highest = np.fmax.reduce(positions, initial=0)
            lowest = np.fmin.reduce(positions, initial=highest)
            start.append(int(np.clip(lowest - margin - 1, 0, max(count - 4, 0))))
            stop.append(int(min(highest + margin + 4, count)))
        return cls(tuple(start), tuple(stop))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(stop - start for start, stop in zip(self.start, self.stop, strict=True))

    def overhang(self, other: "PixelWindow") -> int:
        """By how many pixels it reaches beyond another, on the side where that is most."""
        before, after = np.subtract(other.start, self.start), np.subtract(self.stop, other.stop)
        return int(max(*before, *after, 0))

    def cut(self, image: Array) -> Array:
        return image[tuple(map(slice, self.start, self.stop))]


def windows_of(
    comm: MPI.Comm,
    window: PixelWindow,
    indices: Sequence[int],
    make: Callable[[Sequence[int]], Iterator[Array]],
) -> Iterator[Array]:
    """This rank's window of each of some images, over (axis, axis, layer).

    The indices are dealt among the ranks. `make` gives the whole images for this rank's, and must
    not communicate. So a rank holds one whole image at a time. Every rank must run to the end.
    """
    windows, images = comm.allgather(window), make(indices[comm.rank :: comm.size])
    for first in range(0, len(indices), comm.size):
        makers = min(comm.size, len(indices) - first)
        yield from _exchange(comm, windows, together(comm, lambda: next(images, None)), makers)


def _exchange(
    comm: MPI.Comm, windows: list[PixelWindow], image: Array | None, makers: int
) -> list[Array]:
    """This rank's window of the images that the first `makers` ranks have."""
    layers = comm.bcast(None if image is None else image.shape[2])
    shape = (*windows[comm.rank].shape, layers)
    parts = [np.zeros(0) if image is None else window.cut(image).ravel() for window in windows]
    received = np.empty((makers, *shape))
    counts = [received[0].size if rank < makers else 0 for rank in range(comm.size)]
    sent = np.concatenate(parts, dtype=float)
    comm.Alltoallv([sent, [part.size for part in parts]], [received, counts])
    return list(received)
