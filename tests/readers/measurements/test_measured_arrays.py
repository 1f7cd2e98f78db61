"""Measurements in netCDF, HDF5, MAT and VTK files."""

import json

import h5py
import netCDF4
import numpy as np
import pytest
from measured_files import BAD, XS, YS, X, Y, assert_is_the_flow, read, refusal, vortices
from scipy.io import savemat
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOLegacy import vtkDataSetWriter
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

from thermoflow.case.data.measured import measurement_files
from thermoflow.case.sections.measurement_files import MeasurementFile

TIMES = [0.0, 0.25, 0.5, 0.75]
# Each is over (t, y, x).
US, VS = np.where(BAD, np.nan, np.stack([vortices(X, Y, t) for t in TIMES], axis=1))
WHOLE = np.stack([US, VS], axis=-1)


def write_hdf5(path, arrays, **options):
    with h5py.File(path, "w", **options) as file:
        for name, array in arrays.items():
            file[name] = array
    return path


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_gives_dimensions_units_packing_and_gaps(tmp_path, version):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=version) as file:
        for name, values, unit in (
            ("x", 1e3 * XS, "millimeters"),
            ("time", 1e3 * np.array(TIMES), "milliseconds since 2020-01-01"),
            ("y", YS, "m"),
        ):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
            file[name].units = unit
        for name, values, order in (("east", US, (2, 0, 1)), ("north", VS, (0, 1, 2))):
            dimensions = [("time", "y", "x")[axis] for axis in order]
            variable = file.createVariable(name, "i2", dimensions, fill_value=-32768)
            variable.setncatts({"units": "cm s-1", "scale_factor": 0.01, "add_offset": 5.0})
            stored = 100 * values.transpose(order)
            variable[:] = np.ma.array(np.nan_to_num(stored), mask=np.isnan(stored))
    found = read(tmp_path / "a.nc", variables={"u": "east", "v": "north"})
    assert_is_the_flow(found, TIMES, tolerance=1e-4)
    assert "no variable is called u, v or w" in refusal(read, tmp_path / "a.nc")
    assert "did you mean 'east'" in refusal(read, tmp_path / "a.nc", variables={"u": "eats"})


LAYOUTS = {
    "axes": {"x": XS, "y": YS, "t": TIMES, "u": US, "v": VS},
    "axes in reverse": {"x": XS, "y": YS, "t": TIMES, "u": US.T, "v": VS.T},
    "whole grids in groups": {"grid/X": X, "grid/Y": Y, "time": TIMES, "piv/Vx": US, "piv/Vy": VS},
    "whole vectors": {"x": XS, "y": YS, "t": TIMES, "velocity": WHOLE},
    "a temperature": {"x": XS, "y": YS, "time": TIMES, "u": US, "v": VS, "T": 300 + US},
    "vectors called U": {"x": XS, "y": YS, "t": TIMES, "U": WHOLE},
    "vectors first": {"x": XS, "y": YS, "t": TIMES, "velocity": [US, VS]},
    "scattered": {
        "points": np.column_stack([X.ravel(), Y.ravel()]),
        "t": TIMES,
        "velocity": WHOLE.reshape(4, -1, 2),
    },
    "rows": {
        name: np.broadcast_to(array, US.shape).ravel()
        for name, array in zip("xytuv", (X, Y, np.reshape(TIMES, (4, 1, 1)), US, VS), strict=True)
    },
    "a flag": {
        "x": XS,
        "y": YS,
        "t": TIMES,
        "velocity": np.nan_to_num(WHOLE, nan=9),
        "valid": ~BAD,
    },
    "a group for each frame": {"x": XS, "y": YS}
    | {
        f"frame_{8 + i}/{name}": array[i]
        for i in range(4)
        for name, array in (("u", US), ("v", VS), ("t", TIMES))
    },
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_hdf5_arrays_are_matched_with_their_coordinates_by_size(tmp_path, name):
    found = read(write_hdf5(tmp_path / "a.h5", LAYOUTS[name]))
    assert_is_the_flow(found, TIMES)
    assert found.notes == []


def test_hdf5_attributes_give_units_and_gaps_and_a_spare_axis_counts_frames(tmp_path):
    velocity = np.nan_to_num(1e3 * WHOLE, nan=-1e30).astype("f4")
    path = write_hdf5(tmp_path / "a.h5", {"x": XS, "y": YS, "velocity": velocity})
    with h5py.File(path, "r+") as file:
        file["velocity"].attrs.update({"units": np.bytes_("mm/s"), "_FillValue": -1e30})
    assert_is_the_flow(read(path, frame_interval=0.25), TIMES)
    assert "4 frames, but no times" in refusal(read, path)


def test_axes_of_equal_size_are_noted_until_their_order_is_given(tmp_path):
    arrays = {"x": [0, 1, 2], "y": [0, 10, 20], "p": np.add.outer([0, 1, 2], [0, 10, 20])}
    path = write_hdf5(tmp_path / "a.h5", arrays)
    assert 'set `dimensions = ["y", "x"]`' in read(path, vector=False).notes[0]
    found = read(path, vector=False, dimensions=["x", "y"])
    assert found.values[:, 0] == pytest.approx(found.sites[found.site_numbers].sum(axis=1))
    assert found.notes == []


def test_a_temperature_is_no_time(tmp_path):
    found = read(write_hdf5(tmp_path / "a.h5", {"x": XS, "y": YS, "T": 300 + X}), vector=False)
    assert found.times is None
    assert found.values[:, 0] == pytest.approx(300 + X.ravel())


def test_a_name_in_two_groups_must_be_chosen(tmp_path):
    arrays = {"x": XS, "y": YS, "raw/u": VS[0], "raw/v": US[0], "clean/u": US[0], "clean/v": VS[0]}
    path = write_hdf5(tmp_path / "a.h5", arrays)
    assert "both 'clean/u' and 'raw/u' could be u" in refusal(read, path)
    assert_is_the_flow(read(path, variables={"u": "/clean/u"}))


def test_arrays_that_do_not_fit_are_refused(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", {"x": XS[1:], "y": YS, "u": US[0], "v": VS[0]})
    assert "'x' has the shape (14,), which does not fit" in refusal(read, path)
    path = write_hdf5(tmp_path / "a.h5", {"u": US[0], "v": VS[0]})
    assert "name x, y, z and t in `variables`" in refusal(read, path)


def test_mat_files_of_both_kinds_read_alike(tmp_path):
    arrays = {"x": XS[None], "y": YS[:, None], "t": np.array([TIMES])}
    arrays |= {"u": np.moveaxis(US, 0, 2), "v": np.moveaxis(VS, 0, 2)}
    savemat(tmp_path / "old.mat", {"data": arrays, "comment": "a run"})
    reversed_axes = {name: array.T for name, array in arrays.items()}
    write_hdf5(tmp_path / "new.mat", reversed_axes, userblock_size=512)
    for name in ("old.mat", "new.mat"):
        assert_is_the_flow(read(tmp_path / name), TIMES)


def pivlab_export():
    """Each variable's frames, in pixels of 0.1 mm and at 1,000 pairs a second."""
    types = [np.where(BAD, 2, 1)] * 4
    frames = {"x": [1e4 * X] * 4, "y": [1e4 * Y] * 4, "typevector_filtered": types}
    frames |= {"u_filtered": np.nan_to_num(10 * US, nan=1), "v_filtered": np.nan_to_num(10 * VS)}
    return frames | {"u_original": 0 * US, "v_original": 0 * VS, "typevector_original": types}


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_pivlabs_cells_are_frames_without_the_vectors_that_it_filled_in(tmp_path, version):
    units, path = "[px] respectively [px/frame]", tmp_path / "a.mat"
    if version == "5":
        cells = {name: np.empty((4, 1), object) for name in pivlab_export()}
        for name, frames in pivlab_export().items():
            cells[name][:, 0] = list(frames)
        savemat(path, {**cells, "units": units})
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, frames in pivlab_export().items():
                stored = [
                    file.create_dataset(f"#refs#/{name}{i}", data=frames[i].T) for i in range(4)
                ]
                file.create_dataset(name, data=[[s.ref for s in stored]], dtype=h5py.ref_dtype)
            file["units"] = np.array([[ord(letter)] for letter in units], "u2")
            file["units"].attrs["MATLAB_class"] = np.bytes_("char")
    found = read(path, pixel_size=1e-4, pulse_interval=1e-3, frame_interval=0.25)
    assert_is_the_flow(found, TIMES)
    assert found.notes == []


def write_image(path, frame, in_cells=False):
    image = vtkImageData()
    image.SetDimensions(15 + in_cells, 12 + in_cells, 1)
    image.SetSpacing(2e-3, 1.5e-3, 1)
    image.SetDirectionMatrix(1, 0, 0, 0, -1 if path.suffix == ".vti" else 1, 0, 0, 0, 1)
    rows = slice(None, None, 1 if path.suffix == ".vti" else -1)
    first_y = YS[rows][0] + in_cells * 0.75e-3 * rows.step
    image.SetOrigin(XS[0] - in_cells * 1e-3, first_y, 0)
    vectors = np.pad(np.nan_to_num(WHOLE[frame], nan=9), ((0, 0), (0, 0), (0, 1)))
    for name, array in (("flow", vectors[rows].reshape(-1, 3)), ("valid", 1.0 - BAD[rows].ravel())):
        stored = numpy_to_vtk(array, deep=True)
        stored.SetName(name)
        (image.GetCellData() if in_cells else image.GetPointData()).AddArray(stored)
    writer = vtkXMLImageDataWriter() if path.suffix == ".vti" else vtkDataSetWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(image)
    writer.Write()
    return path


@pytest.mark.parametrize("in_cells", [False, True])
@pytest.mark.parametrize("suffix", [".vti", ".vtk"])
def test_vtk_values_lie_at_points_or_are_means_over_cells(tmp_path, suffix, in_cells):
    found = read(write_image(tmp_path / f"a{suffix}", 0, in_cells))
    assert_is_the_flow(found, tolerance=1e-5)
    assert found.dimension == 2
    assert found.window == pytest.approx(found.spacing) if in_cells else found.window is None


def test_a_vtk_file_may_have_been_through_an_editor(tmp_path):
    path = write_image(tmp_path / "a.vtk", 0)
    path.write_text(path.read_text(), "utf-8-sig", newline="\r\n")
    assert_is_the_flow(read(path), tolerance=1e-5)


def test_a_list_of_vtk_files_gives_their_times(tmp_path):
    names = [write_image(tmp_path / f"{'dcba'[i]}.vti", i).name for i in range(4)]
    pairs = list(zip(names, TIMES, strict=True))
    entries = "".join(f'<DataSet timestep="{t}" file="{name}"/>' for name, t in pairs)
    (tmp_path / "a.pvd").write_text(f"<VTKFile><Collection>{entries}</Collection></VTKFile>")
    series = {"files": [{"name": name, "time": t} for name, t in pairs]}
    (tmp_path / "a.vti.series").write_text(json.dumps(series))
    for path in (tmp_path / "a.pvd", tmp_path / "a.vti.series", tmp_path):
        assert_is_the_flow(read(path), TIMES)
    files = measurement_files(MeasurementFile(file="a.pvd"), tmp_path)
    assert [file.name for file in files] == ["a.pvd", *names]
    (tmp_path / "b.vti").unlink()
    assert "b.vti, which is missing" in refusal(read, tmp_path / "a.pvd")


@pytest.mark.parametrize("name", ["a.vti", "a.vtk", "a.h5", "a.nc", "a.mat"])
def test_a_file_that_is_cut_short_is_refused_quietly(tmp_path, name, capfd):
    path = tmp_path / name
    if "vt" in name:
        write_image(path, 0)
    elif name == "a.mat":
        savemat(path, LAYOUTS["axes"])
    else:
        write_hdf5(path, LAYOUTS["axes"])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    assert f"{name}: it cannot be read as" in refusal(read, path)
    assert capfd.readouterr() == ("", "")
