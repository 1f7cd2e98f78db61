"""Draw the README's picture of the assist pump, from a run that `make validate-heart` leaves."""

import argparse
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkPlane, vtkPolyData, vtkUnstructuredGrid
from vtkmodules.vtkFiltersCore import vtkCutter
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

PORT_HEIGHT, MOUTH = 0.016, 0.068
FILLING, EJECTING, END = 0.36, 0.64, 0.8
# From above the lid and between the ports, with z upward.
VIEW = Rotation.from_euler("zx", [155, -60], degrees=True)


def fields_at(run: Path, time: float) -> vtkUnstructuredGrid:
    """Those nearest to a time, on the mesh as it has then moved."""
    entries = ElementTree.parse(run / "fields" / "fields.pvd").iter("DataSet")
    nearest = min(entries, key=lambda entry: abs(float(entry.attrib["timestep"]) - time))
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(run / "fields" / nearest.attrib["file"]))
    reader.Update()
    grid = reader.GetOutput()
    points_of(grid)[:] += values_of(grid, "displacement")
    return grid


def points_of(data: vtkPolyData | vtkUnstructuredGrid) -> NDArray[np.float64]:
    return vtk_to_numpy(data.GetPoints().GetData())


def values_of(data: vtkPolyData | vtkUnstructuredGrid, name: str) -> NDArray[np.float64]:
    return vtk_to_numpy(data.GetPointData().GetArray(name))


def triangles_of(surface: vtkPolyData) -> NDArray[np.int64]:
    return vtk_to_numpy(surface.GetPolys().GetConnectivityArray()).reshape(-1, 3)


def paint(
    axes: Axes,
    points: NDArray[np.float64],
    triangles: NDArray[np.int64],
    values: NDArray[np.float64],
    *,
    label: str,
    norm: Normalize,
    colours: str,
) -> None:
    mesh = Triangulation(points[:, 0], points[:, 1], triangles)
    drawn = axes.tripcolor(mesh, values, shading="gouraud", norm=norm, cmap=colours)
    axes.figure.colorbar(drawn, ax=axes, location="bottom", shrink=0.7, pad=0.01, label=label)
    axes.set_aspect("equal")
    axes.set_axis_off()


def cut_through_ports(grid: vtkUnstructuredGrid) -> vtkPolyData:
    plane, cutter = vtkPlane(), vtkCutter()
    plane.SetOrigin(0, 0, PORT_HEIGHT)
    plane.SetNormal(0, 0, 1)
    cutter.SetCutFunction(plane)
    cutter.SetInputData(grid)
    cutter.Update()
    return cutter.GetOutput()


def draw_speed(axes: Axes, grid: vtkUnstructuredGrid) -> None:
    cut = cut_through_ports(grid)
    speed = np.linalg.norm(values_of(cut, "velocity"), axis=1)
    points, triangles = points_of(cut), triangles_of(cut)
    paint(axes, points, triangles, speed, label="speed (m/s)", norm=Normalize(0), colours="turbo")


def draw_wall(axes: Axes, grid: vtkUnstructuredGrid) -> None:
    """The walls without the openings, painted from back to front."""
    skin = vtkGeometryFilter()
    skin.SetInputData(grid)
    skin.Update()
    surface = skin.GetOutput()
    points, triangles = points_of(surface), triangles_of(surface)
    triangles = triangles[~np.isclose(points[triangles, 1], MOUTH).all(axis=1)]
    seen = VIEW.apply(points)
    triangles = triangles[np.argsort(seen[triangles, 2].mean(axis=1))]
    shear, norm = values_of(surface, "tawss"), LogNorm(0.3, 10, clip=True)
    paint(axes, seen, triangles, shear, label="mean wall shear (Pa)", norm=norm, colours="plasma")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, nargs="?", default=Path("runs/heart/finest"))
    parser.add_argument("--out", type=Path, default=Path("docs/heart.jpg"))
    options = parser.parse_args()
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    wall, filling, ejecting = figure.subplots(1, 3, width_ratios=[1.5, 1, 1])
    draw_wall(wall, fields_at(options.run, END))
    for axes, title, time in ((filling, "filling", FILLING), (ejecting, "ejecting", EJECTING)):
        draw_speed(axes, fields_at(options.run, time))
        axes.set_title(title)
    figure.savefig(options.out, dpi=140, pil_kwargs={"quality": 90})


if __name__ == "__main__":
    main()
