"""pictures.nc: what the report shows besides results.nc, so that it needs no mesh."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import netCDF4
import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.store.results import reading, writing
from thermoflow.store.variables import put


def _no_segments() -> Array:
    return np.zeros((0, 2, 2))


@dataclass
class Lines:
    """What a slice shows of a mesh, as segments over (segment, end, axis). A grid has none.

    An outline has its inside to the left. Once a slice has been moved with its mesh, each array is
    over (frame, segment, end, axis).
    """

    domain: Array = field(default_factory=_no_segments)
    fluid: Array = field(default_factory=_no_segments)
    """The outline of the fluid, if there are solids too."""
    regions: Array = field(default_factory=_no_segments)
    mesh: Array = field(default_factory=_no_segments)
    """The edges of the cells. Of a fine mesh, they are those in a small window."""

    def at(self, frame: int) -> "Lines":
        return Lines(**{n: v[frame] if v.ndim == 4 else v for n, v in vars(self).items()})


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
    """What the objective draws some fields toward at the end of the run.

    A number is over (y, x), and a vector over (y, x, component).
    """
    lines: Lines = field(default_factory=Lines)

    @property
    def axes(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.normal]


@dataclass
class WallSurface:
    """The walls of a 3D flow as triangles, where they are in the last frame."""

    points: Array
    triangles: NDArray[np.integer]
    fields: dict[str, Array]
    """Values at the points."""


@dataclass
class Wall:
    """Images of a wall: the light over (view, row, column), and the shear in each frame."""

    light: Array
    shear: Array
    maps: dict[str, Array] = field(default_factory=dict)
    """Other fields on it at the end of the run, over (view, row, column)."""
    surface: WallSurface | None = None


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
                if run.wall.surface:
                    _write_surface(group.createGroup("surface"), run.wall.surface)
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
            surface = _read_surface(group["surface"]) if "surface" in group.groups else None
            wall = Wall(images["light"], images["shear"], maps, surface) if images else None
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


def _write_surface(group: netCDF4.Group, surface: WallSurface) -> None:
    put(group, "points", ("point", "axis"), surface.points)
    put(group, "triangles", ("triangle", "corner"), surface.triangles.astype(np.int32))
    for name, values in surface.fields.items():
        put(group, f"field_{name}", ("point",), values.astype(np.float32))


def _read_surface(group: netCDF4.Group) -> WallSurface:
    return WallSurface(group["points"][:], group["triangles"][:], _named(group, "field_"))


def _write_slice(group: netCDF4.Group, plane: Slice) -> None:
    if plane.position is not None:
        group.setncattr("xyz"[plane.normal], plane.position)
    put(group, "x", ("x",), plane.x)
    put(group, "y", ("y",), plane.y)
    for name, values in plane.fields.items():
        dimensions = ("frame", "y", "x", f"component_{values.shape[3]}")
        put(group, f"field_{name}", dimensions, values.astype(np.float32))
    for name, values in plane.targets.items():
        over = ("y", "x", f"component_{values.shape[-1]}")[: values.ndim]
        put(group, f"target_{name}", over, values.astype(np.float32))
    for name, segments in vars(plane.lines).items():
        if len(segments):
            put(group, f"lines_{name}", (f"{name}_segment", "end", "plane_axis"), segments)


def _read_slice(group: netCDF4.Group) -> Slice:
    placed = [(k, group.getncattr(name)) for k, name in enumerate("xyz") if name in group.ncattrs()]
    normal, position = placed[0] if placed else (2, None)
    fields, targets = _named(group, "field_"), _named(group, "target_")
    x, y, lines = group["x"][:], group["y"][:], Lines(**_named(group, "lines_"))
    if "regions" in group.variables:  # Earlier releases kept a region's number for each point.
        lines.regions = _borders(x, y, group["regions"][:])
    return Slice(normal, position, x, y, fields, targets, lines)


def _borders(x: Array, y: Array, numbers: Array) -> Array:
    """A segment between each two neighbouring points whose numbers differ."""
    half, segments = np.array([x[1] - x[0], y[1] - y[0]]) / 2, []
    for axis, ends in ((0, [[-1, 1], [1, 1]]), (1, [[1, -1], [1, 1]])):
        rows, columns = np.nonzero(np.abs(np.diff(numbers, axis=axis)) > 0)
        segments.append(np.column_stack([x[columns], y[rows]])[:, None] + half * ends)
    return np.concatenate(segments)


def _named(group: netCDF4.Group, prefix: str) -> dict[str, Array]:
    variables = group.variables.items()
    return {name.removeprefix(prefix): v[:] for name, v in variables if name.startswith(prefix)}
