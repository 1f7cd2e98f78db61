"""pictures.nc: what the report shows besides results.nc, so that it needs no mesh."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import netCDF4
import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.store.results import reading, writing
from thermoflow.store.variables import put


@dataclass
class Slice:
    """Fields over (frame, y, x, component), where `x` and `y` are the axes but `normal`.

    A 2D mesh is one slice, with no position, and a 1D mesh is one with a single `y`.
    """

    normal: int
    position: float | None
    x: Array
    y: Array
    fields: dict[str, Array]
    targets: dict[str, Array] = field(default_factory=dict)
    """What the objective draws some fields toward at the end of the run, over (y, x)."""
    regions: Array | None = None
    """Numbers over (y, x) that differ across each outline of a region, if any is to be drawn.

    Once a slice has been moved with its mesh, they are over (frame, y, x).
    """

    @property
    def axes(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.normal]


@dataclass
class Wall:
    """Images of a wall: the light over (view, row, column), and the shear in each frame."""

    light: Array
    shear: Array
    maps: dict[str, Array] = field(default_factory=dict)
    """Other fields on it at the end of the run, over (view, row, column)."""


@dataclass
class Plot:
    """Curves that a case has asked for, by their names."""

    x: Array
    curves: dict[str, Array]
    x_label: str
    y_label: str


@dataclass
class Pictures:
    """The pictures of one forward run. A slice across z comes first."""

    label: str
    times: Array
    slices: list[Slice]
    wall: Wall | None
    quantities: dict[str, Array]
    plots: dict[str, Plot] = field(default_factory=dict)
    """By their titles."""


def write_pictures(path: Path, runs: list[Pictures]) -> None:
    with writing(path) as dataset:
        for index, run in enumerate(runs):
            group = dataset.createGroup(f"run_{index}")
            group.label = run.label
            put(group, "frame", ("frame",), run.times)
            for plane in run.slices:
                normal = "xyz"[plane.normal]
                _write_slice(
                    group if normal == "z" else group.createGroup(normal + "_slice"), plane
                )
            if run.wall:
                image = ("view", "row", "column")
                put(group, "wall_light", image, run.wall.light.astype(np.float32))
                put(group, "wall_shear", ("frame", *image), run.wall.shear.astype(np.float32))
                for name, values in run.wall.maps.items():
                    put(group, f"map_{name}", image, values.astype(np.float32))
            for number, (title, plot) in enumerate(run.plots.items()):
                name, rows = f"plot_{number}", np.array([plot.x, *plot.curves.values()])
                put(group, name, (f"{name}_row", "time"), rows)
                group[name].texts = json.dumps([title, plot.x_label, plot.y_label, *plot.curves])
            for name, values in run.quantities.items():
                put(group, f"quantity_{name}", ("time",), values)


def read_pictures(path: Path) -> list[Pictures]:
    runs = []
    with reading(path) as dataset:
        for group in dataset.groups.values():
            planes = (own for own in (group, *group.groups.values()) if "x" in own.variables)
            images, maps = _named(group, "wall_"), _named(group, "map_")
            wall = Wall(images["light"], images["shear"], maps) if images else None
            quantities, plots = _named(group, "quantity_"), _read_plots(group)
            slices = [*map(_read_slice, planes)]
            runs.append(Pictures(group.label, group["frame"][:], slices, wall, quantities, plots))
    return runs


def _read_plots(group: netCDF4.Group) -> dict[str, Plot]:
    plots = {}
    for number, (x, *curves) in _named(group, "plot_").items():
        title, x_label, y_label, *names = json.loads(group[f"plot_{number}"].texts)
        plots[title] = Plot(x, dict(zip(names, curves, strict=True)), x_label, y_label)
    return plots


def _write_slice(group: netCDF4.Group, plane: Slice) -> None:
    if plane.position is not None:
        group.setncattr("xyz"[plane.normal], plane.position)
    put(group, "x", ("x",), plane.x)
    put(group, "y", ("y",), plane.y)
    for name, values in plane.fields.items():
        dimensions = ("frame", "y", "x", f"component_{values.shape[3]}")
        put(group, f"field_{name}", dimensions, values.astype(np.float32))
    for name, values in plane.targets.items():
        put(group, f"target_{name}", ("y", "x"), values.astype(np.float32))
    if plane.regions is not None:
        put(group, "regions", ("y", "x"), plane.regions.astype(np.float32))


def _read_slice(group: netCDF4.Group) -> Slice:
    placed = [(k, group.getncattr(name)) for k, name in enumerate("xyz") if name in group.ncattrs()]
    normal, position = placed[0] if placed else (2, None)
    fields, targets = _named(group, "field_"), _named(group, "target_")
    regions = group["regions"][:] if "regions" in group.variables else None
    return Slice(normal, position, group["x"][:], group["y"][:], fields, targets, regions)


def _named(group: netCDF4.Group, prefix: str) -> dict[str, Array]:
    variables = group.variables.items()
    return {name.removeprefix(prefix): v[:] for name, v in variables if name.startswith(prefix)}
