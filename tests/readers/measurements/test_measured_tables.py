"""Plain tables of measurements: their headings, units, gaps, times and place in the case."""

import numpy as np
import pytest
from measured_files import (
    BAD,
    U,
    V,
    X,
    Y,
    assert_is_the_flow,
    lines,
    read,
    read_written,
    refusal,
    vortices,
)

GAPPED = np.where(BAD, np.nan, U), np.where(BAD, np.nan, V)
CLEAN = "x,y,u,v\n" + lines(X, Y, *GAPPED, separator=",")
SCALED = (1e3 * X, 1e2 * Y, 1e2 * GAPPED[0], 1e3 * GAPPED[1])
TABLES = {
    "clean": CLEAN,
    "empty cells": CLEAN.replace("nan", ""),
    "a spreadsheet's failures": CLEAN.replace("nan", "#N/A"),
    "a title and blank lines": "Run 3\n\n" + CLEAN.replace("\n", "\n\n", 30) + ",,,\n",
    "quoted cells": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.split()),
    "decimal commas": "X;Y;U;V\n" + lines(X, Y, *GAPPED, separator=";", mark=","),
    "no headings": lines(X, Y, *GAPPED, form="{:15.7E}"),
    "units in brackets": "x [mm] y (cm) u [cm/s] v [mm s^-1]\n" + lines(*SCALED),
    "units as suffixes": "x_mm,y/cm,u_cm_s,v in mm/s\n" + lines(*SCALED, separator=","),
    "a line of units": "x\ty\tu\tv\nmm\tcm\tcm/s\tmm/s\n" + lines(*SCALED, separator="\t"),
    "a comment as headings": "# x y u v\n" + lines(X, Y, *GAPPED),
    "a flag": "v,valid,u,y,x\n" + lines(V, 1 - BAD, U, Y, X, separator=","),
    "a flag in words": "x y u v valid\n" + lines(X, Y, U, V, np.where(BAD, "False", "True")),
    "a mask over zeros": "x y u v mask\n" + lines(X, Y, U * ~BAD, V * ~BAD, 1 - BAD),
    "a temperature": "x y u v T\n" + lines(X, Y, *GAPPED, 300 + X),
    "ParaView": '"Velocity:0","Velocity:1","Points:0","Points:1"\n'
    + lines(*GAPPED, X, Y, separator=","),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_reads_the_same_however_it_is_written(tmp_path, name):
    found = read_written(tmp_path, TABLES[name])
    assert_is_the_flow(found)
    assert (found.kind, found.dimension, found.notes) == ("table", 2, [])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_encodings_and_line_ends_make_no_difference(tmp_path, encoding, ending):
    text = "x [µm],y [µm],u [m/s],v [m/s]\n" + lines(1e6 * X, 1e6 * Y, *GAPPED, separator=",")
    (tmp_path / "a.csv").write_bytes(text.replace("\n", ending).encode(encoding))
    assert_is_the_flow(read(tmp_path / "a.csv"))


def test_a_workbook_is_a_table(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["Time (ms)", "Pressure (mmHg)"])
    for row in ((0, 80), (20.5, None), (40, 120.5)):
        book.active.append(row)
    book.save(tmp_path / "p.xlsx")
    found = read(tmp_path / "p.xlsx", vector=False)
    assert found.times == pytest.approx([0, 0.0205, 0.04])
    np.testing.assert_allclose(found.values[:, 0], [10665.79, np.nan, 16065.35], rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "keys", "factor"),
    [
        ("t,p\n0,1\n0.5,2\n", {}, 1),
        ("0 1\n0.5 2\n", {"value_unit": "kPa"}, 1e3),
        ("time [ms];Q [L/min]\n0;1\n500;2\n", {}, 1e-3 / 60),
        ("t,p [mmHg],q [mL/s]\n0,9,1\n0.5,9,2\n", {"columns": {"value": "q"}}, 1e-6),
        ("t,p [mmHg]\n0,1\n0.5,2\n", {"value_unit": "case"}, 1),
        ("t,p,Remarks\n0,1,start\n0.5,2,\n", {}, 1),
        ("t,T\n0,1\n0.5,2\n", {}, 1),
    ],
)
def test_a_time_series_has_one_site_and_no_coordinates(tmp_path, text, keys, factor):
    found = read_written(tmp_path, text, vector=False, **keys)
    assert (found.dimension, len(found.sites), found.directions) == (0, 1, None)
    assert found.times == pytest.approx([0, 0.5])
    assert found.values[:, 0] == pytest.approx([factor, 2 * factor])


def test_times_come_from_a_column_or_from_the_order_of_files(tmp_path):
    def frame(t, *more):
        return lines(X, Y, *np.where(BAD, np.nan, vortices(X, Y, t)), *more)

    text = "x y u v t\n" + frame(0.4, 0.4) + frame(0.2, 0.2)
    assert_is_the_flow(read_written(tmp_path, text), [0.2, 0.4])
    text = "x y u v frame\n" + frame(0.1, 1) + frame(0.3, 3)
    assert_is_the_flow(read_written(tmp_path, text, frame_interval=0.1, time_scale=5), [0.1, 0.3])

    (folder := tmp_path / "run").mkdir()
    (folder / "notes.txt").write_text("Not data.")
    for number, t in ((9, 1.0), (10, 1.5), (11, 2.0)):
        (folder / f"f{number}.csv").write_text("x y u v\n" + frame(t))
    assert_is_the_flow(read(folder, frame_interval=0.5, start_time=1), [1, 1.5, 2])
    assert_is_the_flow(read(folder / "f*.csv", times=[1, 1.5, 2]), [1, 1.5, 2])
    assert "set `frame_interval` or `times`" in refusal(read, folder)
    assert "3 frames, but `times` lists 2" in refusal(read, folder, times=[0, 1])


def test_a_plane_is_placed_in_space_with_its_components(tmp_path):
    axes, origin = [[0, 3, 4], [1, 0, 0]], [1, 2, 3]
    found = read_written(tmp_path, CLEAN, axes=axes, origin=origin, length_scale=10, scale=2)
    x, y = X.ravel(), Y.ravel()
    assert found.sites == pytest.approx(np.column_stack([1 + 10 * y, 2 + 6 * x, 3 + 8 * x]))
    assert found.directions == pytest.approx(np.array([[0, 0.6, 0.8], [1, 0, 0]]))
    assert found.spacing[:2] == pytest.approx(np.array([[0, 0.012, 0.016], [0.015, 0, 0]]))
    assert found.values[1] == pytest.approx([2 * U[0, 1], 2 * V[0, 1]])


def test_thinning_keeps_every_second_vector_each_way(tmp_path):
    found = read_written(tmp_path, CLEAN, every=2)
    assert found.sites[:, 0] == pytest.approx(X[1::2, ::2].ravel())
    assert found.sites[:, 1] == pytest.approx(Y[1::2, ::2].ravel())
    assert found.spacing.diagonal() == pytest.approx([4e-3, 3e-3, 0])


def test_deviations_are_converted_by_their_own_unit(tmp_path):
    text = "x,y,u [m/s],v [m/s],sigma [mm/s]\n" + lines(X, Y, *GAPPED, 5 * ~BAD, separator=",")
    assert read_written(tmp_path, text).deviations[~BAD.ravel()] == pytest.approx(5e-3)


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("scattered", [False, True])
def test_a_flipped_axis_is_noted_until_it_is_cured(tmp_path, scattered, noise):
    random = np.random.default_rng(1)
    x, y = random.uniform(0, 0.025, (2, *X.shape)) if scattered else (X, Y)
    u, v = vortices(x, y) + random.normal(0, noise, (2, *X.shape))
    assert read_written(tmp_path, "x y u v\n" + lines(x, y, u, v)).notes == []
    text = "x y u v\n" + lines(x, -y, u, v)
    (note,) = read_written(tmp_path, text).notes
    assert "an axis may be flipped" in note
    assert read_written(tmp_path, text, flip="y").notes == []


def test_the_note_names_the_axes_of_the_plane(tmp_path):
    (note,) = read_written(tmp_path, "x z u w\n" + lines(X, Y, U, -V)).notes
    assert "du/dx and dw/dz correlate by +1.00" in note


def test_noise_on_a_parallel_flow_is_no_flipped_axis(tmp_path):
    for seed in range(30):
        noise = np.random.default_rng(seed).normal(0, 0.05, (2, *X.shape))
        text = "x y u v\n" + lines(X, Y, 1e4 * Y * (0.02 - Y) + noise[0], noise[1])
        assert read_written(tmp_path, text).notes == []


@pytest.mark.parametrize("marker", [0, -9999])
def test_a_number_that_may_mark_gaps_is_noted_until_it_is_named(tmp_path, marker):
    text = "x y u v\n" + lines(X, Y, np.where(BAD, marker, U), np.where(BAD, marker, V))
    assert f"set `invalid_value = {marker}`" in read_written(tmp_path, text).notes[0]
    assert_is_the_flow(found := read_written(tmp_path, text, invalid_value=marker))
    assert found.notes == []


def test_frames_without_times_in_one_table_are_noted(tmp_path):
    found = read_written(tmp_path, "x y u v\n" + 2 * lines(X, Y, U, V))
    assert "180 of 360 rows repeat" in found.notes[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN.replace("x,y", "x [furlong],y"), "'furlong' is not a known unit of lengths; set `l"),
        (CLEAN.replace("u,v", "u [knots],v"), "set `velocity_unit`"),
        (CLEAN.replace("x,y", "x [px],y [px]"), "set `pixel_size`"),
        (CLEAN.replace("u,v", "u [mm],v [mm]"), "set `pulse_interval`"),
        (CLEAN.replace("u,v", "a,b"), "no column is called u, v or w"),
        (CLEAN.replace("x,y", "a,b"), "no column is called x, y or t"),
        (CLEAN + "0.1,0.1,O.5,1\n", "line 182, column 3: 'O.5' is not a number"),
        (CLEAN + ",0.1,0.5,1\n", "row 181 of the data has values but no x"),
        ("x y u v valid\n" + lines(X, Y, U, V, 0), "none of its 180 rows is valid"),
        ("x y u v\n" + lines(X, Y, U, np.nan), "component 2 has no valid value"),
        ("x y u v mask\n" + lines(X, Y, U, V, 1 - BAD), "not clear which values 'mask' rejects"),
        ("x y u v sigma\n" + lines(X, Y, U, V, 1 - BAD), "16 valid values have no positive dev"),
        (lines(X, Y, U, V, U), "5 columns have no headings"),
        ("x,y,u,v\n", "holds no numbers"),
        ("", "holds no numbers"),
    ],
    ids=lambda value: value[-25:] if len(value) < 70 else "",
)
def test_a_faulty_table_is_refused_with_its_name_and_the_cure(tmp_path, text, words):
    message = refusal(read_written, tmp_path, text)
    assert "data.txt" in message
    assert words in message


def test_a_missing_file_and_an_empty_folder_are_refused(tmp_path):
    assert "check the path" in refusal(read, tmp_path / "absent.csv")
    assert "holds no measurements" in refusal(read, tmp_path)


@pytest.mark.parametrize(
    "unit", ["mg/m3", "µg/m³", "g/kg", "mmol/L", "ppm", "ppb", "%", "vol%", "mM", "µM", "°F"]
)
def test_concentrations_and_temperatures_are_left_as_they_are(tmp_path, unit):
    found = read_written(tmp_path, f"t,c [{unit}]\n0,2\n1,3\n", vector=False)
    assert found.values.ravel().tolist() == [2, 3]


LOGS = {
    "a space": "Timestamp,c\n2027-01-31 23:59:58,1.5\n2027-02-01 00:00:00.5,2.5\n",
    "decimal commas": "Date;c\n2027-01-31T23:59:58;1,5\n2027-02-01T00:00:00.500;2,5\n",
    "time zones": 't,c,state\n"2027-01-31T23:59:58Z",1.5,a\n"2027-02-01T01:00:00.5+01:00",2.5,b\n',
    "tabs": "time\tc\n2027-01-31 23:59:58\t1.5\n2027-02-01 00:00:00.5\t2.5\n",
}


@pytest.mark.parametrize("name", LOGS)
def test_a_logger_s_stamps_count_from_the_first(tmp_path, name):
    found = read_written(tmp_path, LOGS[name], vector=False)
    assert found.times.tolist() == [0, 2.5] and found.values.ravel().tolist() == [1.5, 2.5]
    assert "counted from 2027-01-31" in found.notes[0]
    shifted = read_written(tmp_path, LOGS[name], vector=False, start_time=4)
    assert shifted.times.tolist() == [4, 6.5] and shifted.notes == []


def test_the_stamps_of_several_files_share_one_clock(tmp_path):
    for name, minute in (("a.csv", 10), ("b.csv", 12)):
        rows = "".join(f"2027-01-31 08:{minute + k}:00,{k}\n" for k in range(2))
        (tmp_path / name).write_text(f"time,c\n{rows}")
    found = read([tmp_path / "a.csv", tmp_path / "b.csv"], vector=False, start_time=0)
    assert found.times.tolist() == [0, 60, 120, 180]


def test_times_of_day_are_refused_with_their_cure(tmp_path):
    text = "t,value,other\n09:00:00,1,2\n09:00:04,2,3\n"
    assert "elapsed" in refusal(read_written, tmp_path, text, vector=False)
