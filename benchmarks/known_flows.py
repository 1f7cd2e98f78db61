"""Frames of a texture or of particles in flows that are known exactly, made without thermoflow.

Points are (column, row) in pixels, and time is in frames. Paths are integrated by the classical
Runge-Kutta method, and each frame is the texture at the points from which its pixels set out.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, special

from thermoflow.core.arrays import Array

Flow = Callable[[Array, Array, float], Array]
Carrier = Callable[[Array, float, float], Array]
MARGIN = 64
PARTICLES_A_PIXEL = 0.04
# In pixels, where a particle's image has fallen to 1/e^2 of its peak.
DIAMETERS = (2.2, 3.4)


def _vortex(x: Array, y: Array, core: float) -> Array:
    """Lamb and Oseen's."""
    squares = (x**2 + y**2) / core**2 + 1e-12
    return -np.expm1(-squares) / squares * np.array([-y, x]) / core


def _drifting(flow: Callable[[Array, Array], Array], drift: tuple[float, float]) -> Flow:
    """A steady flow, as someone sees it who moves."""
    along = np.reshape(drift, (2, 1, 1))
    return lambda x, y, t: flow(x - drift[0] * t, y - drift[1] * t) + along


def _vortex_pair(x: Array, y: Array) -> Array:
    return _vortex(x - 0.33, y - 0.45, 0.09) - _vortex(x - 0.67, y - 0.55, 0.09)


def _shear_layer(x: Array, y: Array) -> Array:
    """Stuart's row of billows, at an angle to the pixels."""
    cos, sin = np.cos(0.2), np.sin(0.2)
    along, across = 4 * np.pi * (cos * x + sin * y), 4 * np.pi * (cos * (y - 0.4) - sin * x)
    u, v = np.array([np.sinh(across), 0.3 * np.sin(along)]) / (
        np.cosh(across) + 0.3 * np.cos(along)
    )
    return np.array([cos * u - sin * v, sin * u + cos * v])


def _wake(x: Array, y: Array) -> Array:
    """A vortex street."""
    return sum(
        (-1) ** k * _vortex(x - 0.22 * k - 0.05, y - 0.5 - 0.07 * (-1) ** k, 0.07)
        for k in range(-3, 9)
    )


FLOWS = {
    "vortex pair": _drifting(_vortex_pair, (0.1, 0.2)),
    "shear layer": _drifting(_shear_layer, (0.4, 0.08)),
    "wake": _drifting(_wake, (1.0, 0.0)),
}


def texture(shape: tuple[int, int], seed: int) -> Array:
    """Blobs of 1.5, 3 and 6 pixels, around 0.5 with a deviation of 0.14."""
    random = np.random.default_rng(seed)
    size = np.add(shape, 2 * MARGIN)
    total = sum(w * ndimage.gaussian_filter(random.normal(size=size), w) for w in (1.5, 3, 6))
    return 0.5 + 0.14 * (total - total.mean()) / total.std()


def _carrier(name: str, fastest: float, shape: tuple[int, int]) -> Carrier:
    """Where some points go from one time to another, in a flow whose top speed is `fastest`."""
    pixels, side = np.indices(shape, dtype=float)[::-1], max(shape)
    scale = fastest / np.hypot(*FLOWS[name](*pixels / side, 0)).max()

    def velocity(points: Array, time: float) -> Array:
        return scale * FLOWS[name](*points / side, time * scale / side)

    def carried(points: Array, start: float, end: float) -> Array:
        count = round(4 * abs(end - start))
        step = (end - start) / max(count, 1)
        for time in start + step * np.arange(count):
            a = velocity(points, time)
            b = velocity(points + step / 2 * a, time + step / 2)
            c = velocity(points + step / 2 * b, time + step / 2)
            d = velocity(points + step * c, time + step)
            points = points + step / 6 * (a + 2 * b + 2 * c + d)
        return points

    return carried


def frames(
    name: str,
    fastest: float,
    noise: float = 0.0,
    shape: tuple[int, int] = (256, 256),
    count: int = 2,
    seed: int = 0,
) -> tuple[Array, Array]:
    """Frames, and displacements over (pair, u or v, row, column). `fastest` is the top speed."""
    pixels, carried = np.indices(shape, dtype=float)[::-1], _carrier(name, fastest, shape)
    pattern = texture(shape, seed)
    origins = (carried(pixels, k, 0)[::-1] + MARGIN for k in range(count))
    images = np.array(
        [ndimage.map_coordinates(pattern, at, order=5, mode="mirror") for at in origins]
    )
    images += np.random.default_rng(seed + 1).normal(0, noise, images.shape)
    moves = [carried(pixels, k, k + 1) - pixels for k in range(count - 1)]
    return images.clip(0, 1), np.array(moves)


def particles(
    name: str,
    fastest: float,
    lost: float = 0.0,
    noise: float = 0.0,
    uneven: bool = False,
    shape: tuple[int, int] = (256, 256),
    seed: int = 0,
) -> tuple[Array, Array]:
    """A pair of particle images, and its displacement over (u or v, row, column).

    The share `lost` of the particles leaves the light sheet, and as many others enter it. In
    `uneven` light, the sheet fades to a third toward one side, the second pulse is weaker and
    lies elsewhere, and the background glows.
    """
    random, carried = np.random.default_rng(seed), _carrier(name, fastest, shape)
    extent = np.add(shape[::-1], 2 * MARGIN)
    count = round(PARTICLES_A_PIXEL * extent.prod())
    before, others = random.random((2, 2, 1, count)) * extent[:, None, None] - MARGIN
    after = np.where(random.random(count) < lost, others, carried(before, 0, 1))
    peaks, widths = random.uniform(0.3, 0.8, count), random.uniform(*DIAMETERS, count) / 4
    images = np.array([_spots(at[:, 0], peaks, widths, shape) for at in (before, after)])
    pixels = np.indices(shape, dtype=float)[::-1]
    if uneven:
        x, y = pixels / np.reshape(shape[::-1], (2, 1, 1))
        images *= np.exp(-1.1 * x**2) * np.array([np.ones(shape), 0.6 + 0.3 * y])
        images += 0.2 * np.exp(-((x - 0.7) ** 2 + (y - 0.3) ** 2) / 0.1)
    images += 0.06 + random.normal(0, noise, images.shape)
    return images.clip(0, 1), carried(pixels, 0, 1) - pixels


def _spots(centres: Array, peaks: Array, widths: Array, shape: tuple[int, int]) -> Array:
    """A sum of Gaussians, each averaged over the area of every pixel."""
    profiles = []
    for along, count in zip(centres, shape[::-1], strict=True):
        edges = (np.arange(count + 1)[:, None] - 0.5 - along) / widths
        profiles.append(np.diff(special.ndtr(edges), axis=0) * np.sqrt(2 * np.pi) * widths)
    return (profiles[1] * peaks) @ profiles[0].T


def endpoint_error(found: Array, true: Array) -> float:
    """The mean over all pixels, those whose material leaves the frame included."""
    return float(np.linalg.norm(found - true, axis=-3).mean())
