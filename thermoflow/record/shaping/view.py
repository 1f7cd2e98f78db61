"""What the pictures of a shape show: the mesh as it is shaped, within a frame."""

from dataclasses import dataclass

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.geometry.shaped.domain import ShapedDomain

# Free walls that are smaller than this share of the domain are shown close up.
SMALL = 0.1
# Below this share they count as a body in it, which slices go through.
BODY = 0.7


@dataclass(frozen=True)
class ShapedView:
    """A domain whose `bounds` are the frame."""

    domain: ShapedDomain
    planes: dict[int, float]
    """Where slices should lie across each axis, if the widest ones might miss the free walls."""


def views_of(domains: list[ShapedDomain], on: list[str]) -> list[ShapedView]:
    """Those of some shapes of a case, in one frame. `on` names the free walls. Collective."""
    whole = _around([domain.bounds for domain in domains])
    walls = _around([domain.bounds_of(on) for domain in domains])
    extent = np.ptp(walls, axis=0).max()
    share = extent / np.ptp(whole, axis=0).max()
    planes = dict(enumerate(walls.mean(axis=0).tolist())) if share < BODY else {}
    frame = np.clip([walls[0] - extent, walls[1] + extent], *whole) if share < SMALL else whole
    return [ShapedView(domain.framed(frame), planes) for domain in domains]


def _around(boxes: list[Array]) -> Array:
    corners = np.concatenate(boxes)
    return np.array([corners.min(axis=0), corners.max(axis=0)])
