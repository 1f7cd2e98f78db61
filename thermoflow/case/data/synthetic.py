"""The places and times of synthetic measurements, with the random draws for their noise."""

import math
import zlib

import numpy as np

from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.measurements import MeasurementSettings, Synthetic
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.readers.measurements.values import MeasuredValues

MOST_ROWS = 50_000_000


def planned_values(case: ParsedCase, name: str, dimension: int, vector: bool) -> MeasuredValues:
    """The values are standard normal draws, and NaN in the gaps. A curve has the dimension 0."""
    table, key = case.measurements[name], f"measurements.{name}"
    plan = table.synthetic
    assert plan
    _check_coordinates(plan, dimension, f"{key}.synthetic")
    times = _times(case, table, plan, key)
    frames = 1 if times is None else len(times)
    sites, spacing = _sites(plan, dimension, frames, key)
    directions = _directions(table, dimension) if vector else None
    components = 1 if directions is None else len(directions)
    if table.venc and len(table.venc) not in (1, components):
        raise CaseError(f"{key}.venc: give one, or one for each of the {components} components")

    frame_numbers, site_numbers = np.divmod(np.arange(frames * len(sites)), len(sites))
    # Each table has its own stream, so that one more table changes no other's noise.
    random = np.random.default_rng(
        [case.truth.seed if case.truth else 0, zlib.crc32(name.encode())]
    )
    draws = random.standard_normal((len(site_numbers), components))
    if case.truth:  # The true run itself is measured everywhere, whatever the seed.
        draws[random.random(len(draws)) < plan.missing] = np.nan
    for box in plan.hidden:
        within = (box.lower <= sites[:, :dimension]) & (sites[:, :dimension] <= box.upper)
        draws[within[site_numbers].all(axis=1)] = np.nan
    return MeasuredValues(
        sites,
        dimension,
        times,
        site_numbers,
        frame_numbers,
        draws,
        directions,
        window=spacing if table.venc else None,
        spacing=spacing,
        venc=np.broadcast_to(table.venc, components) if table.venc else None,
        kind="synthetic",
        units="the case's",
    )


def _check_coordinates(plan: Synthetic, dimension: int, key: str) -> None:
    corners = [corner for box in plan.hidden for corner in (box.lower, box.upper)]
    given = {"lower": [plan.lower], "upper": [plan.upper], "points": plan.points, "hidden": corners}
    for name, positions in given.items():
        if any(position and len(position) != dimension for position in positions or ()):
            raise CaseError(f"{key}.{name}: the mesh is {dimension}D; give so many coordinates")
    if plan.spacing and len(plan.spacing) not in (1, dimension):
        raise CaseError(f"{key}.spacing: give one length, or one for each of the {dimension} axes")


def _sites(plan: Synthetic, dimension: int, frames: int, key: str) -> tuple[Array, Array | None]:
    """The positions, and the steps between them if they form a grid."""
    padding = (0, 3 - dimension)
    if not (plan.lower and plan.upper and plan.spacing):
        return np.pad(np.array(plan.points or [[]], dtype=float), ((0, 0), padding)), None
    lower, upper = np.pad(plan.lower, padding), np.pad(plan.upper, padding)
    if (upper < lower).any():
        raise CaseError(f"{key}.synthetic.lower: it exceeds `upper`; swap them")
    steps = np.pad(np.broadcast_to(plan.spacing, dimension), padding, constant_values=1)
    counts = np.floor((upper - lower) / steps + 1e-6).clip(min=1)
    if (rows := counts.prod() * frames) > MOST_ROWS:
        raise CaseError(f"{key}.synthetic.spacing: it gives {rows:.2g} measurements; widen it")
    lines = [
        centre + step * (np.arange(count) - (count - 1) / 2)
        for centre, step, count in zip((lower + upper) / 2, steps, counts, strict=True)
    ]
    sites = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 3)
    return sites, np.diag(np.where(upper > lower, steps, 0.0))


def _times(case: ParsedCase, table: MeasurementSettings, plan: Synthetic, key: str) -> Array | None:
    if not plan.interval:
        return np.unique(plan.times) if plan.times else None
    end = case.time.at(case.time.steps)
    if period := case.period_of(table):
        first, last = end - period + 1e-3 * plan.interval, end
    else:
        first, last = table.exposure / 2, end - table.exposure / 2
    lowest = max(1, math.ceil(first / plan.interval - 1e-6))
    highest = math.floor(last / plan.interval + 1e-6)
    if not 0 <= highest - lowest < MOST_ROWS:
        cure = "shorten it" if highest < lowest else "lengthen it"
        count = max(0, highest - lowest + 1)
        raise CaseError(f"{key}.synthetic.interval: it gives {count:,} times in the run; {cure}")
    return plan.interval * np.arange(lowest, highest + 1, dtype=float)


def _directions(table: MeasurementSettings, dimension: int) -> Array:
    names = table.components or "xyz"[:dimension]
    signs = np.array([-1.0 if name.startswith("-") else 1.0 for name in names])
    return signs[:, None] * np.eye(3)[["xyz".index(name[-1]) for name in names]]
