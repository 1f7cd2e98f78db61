"""What the pictures of a shape show: the mesh as it is shaped, within a frame."""

from dataclasses import dataclass

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.geometry.shaped.domain import ShapedDomain

# Free walls that are smaller than this share of the domain are shown close up.
SMALL = 0.1


@dataclass(frozen=True)
class ShapedView:
    """A domain whose `bounds` are the frame."""

    domain: ShapedDomain
    is_close: bool
    """Whether the frame holds only the walls' surroundings. Slices then go through its middle."""
    middle: Array


def views_of(domains: list[ShapedDomain], on: list[str]) -> list[ShapedView]:
    """Those of some shapes of a case, in one frame. `on` names the free walls. Collective."""
    whole = _around([domain.bounds for domain in domains])
    walls = _around([domain.bounds_of(on) for domain in domains])
    extent = np.ptp(walls, axis=0).max()
    is_close = bool(extent < SMALL * np.ptp(whole, axis=0).max())
    frame = np.clip([walls[0] - extent, walls[1] + extent], *whole) if is_close else whole
    return [ShapedView(domain.framed(frame), is_close, walls.mean(axis=0)) for domain in domains]


def _around(boxes: list[Array]) -> Array:
    corners = np.concatenate(boxes)
    return np.array([corners.min(axis=0), corners.max(axis=0)])
