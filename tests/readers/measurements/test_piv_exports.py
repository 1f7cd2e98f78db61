"""The text that PIV programs export, in which each marks its invalid vectors in its own way."""

import sys
from types import SimpleNamespace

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

MM = 1e3 * X, 1e3 * Y
ZEROED = U * ~BAD, V * ~BAD
WILD = np.where(BAD, 7.0, U), np.where(BAD, -7.0, V)
PIXEL, PULSE = 2e-5, 5e-4
IN_PIXELS = X / PIXEL, Y / PIXEL, WILD[0] * PULSE / PIXEL, WILD[1] * PULSE / PIXEL
CALIBRATION = {"pixel_size": PIXEL, "pulse_interval": PULSE}
CHC = np.where(BAD, np.where(X > 0.015, -1, -3), 1)
TYPES = np.where(BAD, np.where(X > 0.015, 0, 2), np.where(X > 0.02, 3, 1))

DAVIS_8 = '#DaVis 8.1.6 2D-vector 32 12 15 "position" "mm" "position" "mm" "velocity" "m/s"\n'
DAVIS_10 = '#DaVis 10.x 2C vector field 4 12 15 "x [mm]";"y [mm]";"Vx [m/s]";"Vy [m/s]"\n'
TSI = (
    'TITLE="E:\\Zone 2\\a.vec" VARIABLES="X {0}", "Y {0}", "U {1}", "V {1}", "CHC", DATASETAUXDATA '
    'MicrometersPerPixelX="{2}" DATASETAUXDATA MicrometersPerPixelY="{2}" DATASETAUXDATA '
    'MicrosecondsPerDeltaT="500.000000" ZONE I=15, J=12, F=POINT\n'
)
DANTEC = ">>*HEADER*<<\nFileID:DSExport.CSV\nGridSize:{{Width=15, Height=12}}\n{}\n>>*DATA*<<\n"
PIVLAB = (
    "PIVlab, ASCII chart output - 01-Jan-2024\nFRAME: 1, filenames: A: 1.tif & B: 2.tif, "
    "conversion factor xy (px -> m): {}, conversion factor uv (px/frame -> m/s): {}\n"
)
PIVLAB_HEADINGS = "x [m],y [m],u [m/s],v [m/s],Vector type [-]\n"
TECPLOT = 'TITLE = "plane"\nVARIABLES = "x [mm]"\n"y [mm]"\n"u [m/s]", "v [m/s]"\n'


def in_block(*columns):
    numbers = [f"{number:.9E}" for column in columns for number in np.ravel(column)]
    return "".join(" ".join(numbers[i : i + 7]) + "\n" for i in range(0, len(numbers), 7))


def gapped(t=0.0):
    return np.where(BAD, np.nan, vortices(X, Y, t))


EXPORTS = {
    "DaVis 8": ("DaVis", DAVIS_8 + lines(*MM, *ZEROED, separator="\t", mark=","), {}),
    "DaVis in pixels": (
        "DaVis",
        '#DaVis 7.2.2 2D-vector 16 12 15 "" "pixel" "" "pixel" "displacement" "pixel"\n'
        + lines(*IN_PIXELS[:2], *(shift * ~BAD for shift in IN_PIXELS[2:]), separator="\t"),
        CALIBRATION,
    ),
    "DaVis 10": ("DaVis", DAVIS_10 + lines(*MM, *ZEROED, separator=";"), {}),
    "DaVis by headings": (
        "DaVis",
        "x [mm];y [mm];Velocity u [m/s];Velocity v [m/s];Velocity |V| [m/s]\n"
        + lines(*MM, *ZEROED, 1, separator=";", mark=","),
        {},
    ),
    "DaVis with flags": (
        "DaVis",
        '"x [mm]";"y [mm]";"Vx [m/s]";"Vy [m/s]";"isValid"\n'
        + lines(*MM, *WILD, 1 - BAD, separator=";"),
        {},
    ),
    "TSI": ("TSI", TSI.format("mm", "m/s", 20) + lines(*MM, *WILD, CHC, separator=", "), {}),
    "TSI with decimal commas": (
        "TSI",
        TSI.format("mm", "m/s", 20) + lines(*MM, *WILD, CHC, separator=", ", mark=","),
        {},
    ),
    "TSI in pixels": (
        "TSI",
        TSI.format("pixel", "pixel", "20.0") + lines(*IN_PIXELS, CHC, separator=", "),
        {},
    ),
    "Dantec in words": (
        "Dantec",
        DANTEC.format("")
        + '"X (m)[m]","Y (m)[m]","Status[-]","U[m/s]","V[m/s]"\n'
        + lines(X, Y, np.where(BAD, '"Substituted"', '"Valid"'), *WILD, separator=","),
        {},
    ),
    "Dantec with pixels too": (
        "Dantec",
        DANTEC.format("")
        + "x\ty\tx (pix)[pix]\ty (pix)[pix]\tx (mm)[mm]\ty (mm)[mm]\tU pix[pix]\tV pix[pix]\t"
        + "U[m/s]\tV[m/s]\tStatus\n"
        + lines(1, 2, *IN_PIXELS[:2], *MM, *IN_PIXELS[2:], *WILD, 16 * BAD, separator="\t"),
        {},
    ),
    "PIVlab": (
        "PIVlab",
        PIVLAB.format(2e-5, 0.04) + PIVLAB_HEADINGS + lines(X, Y, *WILD, TYPES, separator=","),
        {},
    ),
    "PIVlab with spaces": (
        "PIVlab",
        PIVLAB_HEADINGS.replace(",", " ") + lines(X, Y, *gapped(), 1).replace("nan", "NaN"),
        {},
    ),
    "PIVlab without headings, in pixels": (
        "PIVlab",
        PIVLAB.format(1, 1) + lines(*IN_PIXELS, TYPES, separator="\t"),
        CALIBRATION,
    ),
    "PIVlab bare": ("PIVlab", lines(X, Y, *WILD, TYPES, separator=","), {"format": "pivlab"}),
    "PIVlab's Tecplot": (
        "Tecplot",
        "# PIVlab by W.Th. & E.J.S., TECPLOT output\n"
        + "# x [px] y [px] u [px/frame] v [px/frame] isNaN?\n"
        + 'TITLE = "PIVlab frame: 1"\nVARIABLES = "x", "y", "u", "v", "isNaN"\n'
        + 'ZONE I=15, J=12, K=1, F=POINT, T="1"\n'
        + lines(*IN_PIXELS, 1 * BAD),
        CALIBRATION,
    ),
    "OpenPIV": (
        "OpenPIV",
        "# x\ty\tu\tv\tflags\tmask\n"
        + lines(*IN_PIXELS, 2 * (CHC == -1), 1 * (CHC == -3), separator="\t"),
        {"length_unit": "px", "velocity_unit": "px/frame", **CALIBRATION},
    ),
    "OpenPIV of old": (
        "OpenPIV",
        lines(*MM, *WILD, 1.5 + X, 1 * BAD),
        {"format": "openpiv", "length_unit": "mm", "velocity_unit": "m/s"},
    ),
    "Tecplot by point": ("Tecplot", TECPLOT + "ZONE I=15 J=12\n" + lines(*MM, *gapped()), {}),
    "Tecplot by block": (
        "Tecplot",
        TECPLOT
        + 'ZONE T="POINT 1"\n I=15, J=12, K=1, ZONETYPE=Ordered\n'
        + " DATAPACKING=BLOCK\n DT=(SINGLE )\n"
        + "\n".join(f"{x:g}" for x in MM[0].ravel())
        + "\n\n"
        + ", ".join(f"15*{y:g}" for y in MM[1][:, 0])
        + "\n"
        + in_block(*gapped()).replace("E", "D")
        + 'TEXT X=1, Y=1, T="a"\n',
        {},
    ),
    "Tecplot with elements": (
        "Tecplot",
        "variables = X, Y, U, V\nzone N=180, E=2, F=FEPOINT, ET=TRIANGLE\n"
        + lines(X, Y, *gapped())
        + "1 2 16\n2 17 16\n",
        {},
    ),
    "Tecplot in two patches": (
        "Tecplot",
        TECPLOT
        + "".join(
            "ZONE I=15, J=6, F=BLOCK\n" + in_block(*(a[rows] for a in (*MM, *gapped())))
            for rows in (slice(6), slice(6, None))
        ),
        {},
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
@pytest.mark.parametrize(("encoding", "ending"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_an_export_gives_the_flow_in_si_with_nan_where_invalid(tmp_path, name, encoding, ending):
    kind, text, keys = EXPORTS[name]
    (tmp_path / "a.dat").write_bytes(text.replace("\n", ending).encode(encoding))
    found = read(tmp_path / "a.dat", **keys)
    assert_is_the_flow(found)
    assert found.kind.startswith(kind)
    assert found.notes == []


def test_stereo_vectors_have_three_components(tmp_path):
    title = DAVIS_8.replace("2D", "3D")
    found = read_written(tmp_path, title + lines(*MM, 0, *ZEROED, 0.5 * ~BAD, separator="\t"))
    assert found.values[1] == pytest.approx([U[0, 1], V[0, 1], 0.5])
    assert np.isnan(found.values).sum() == 3 * BAD.sum()


def test_a_file_may_begin_with_hundreds_of_masked_vectors(tmp_path):
    masked = lines(X, Y, *[np.nan] * 2, 0, *[np.nan] * 7, separator=",")
    good = lines(X, Y + 1, U, V, 1, *[0] * 7, separator=",")
    found = read_written(tmp_path, PIVLAB_HEADINGS + 2 * masked + good)
    assert np.isnan(found.values[: 2 * X.size]).all()
    assert found.values[2 * X.size :, 0] == pytest.approx(U.ravel())


def test_zones_with_times_are_frames_and_may_share_their_positions(tmp_path):
    text = TECPLOT + "ZONE I=15, J=12, SOLUTIONTIME=0.25, F=POINT\n" + lines(*MM, *gapped(0.25))
    text += "ZONE I=15, J=12, SOLUTIONTIME=5e-1, F=BLOCK\nVARSHARELIST=([1-2]=1)\n"
    assert_is_the_flow(read_written(tmp_path, text + in_block(*gapped(0.5))), [0.25, 0.5])


def test_zones_that_repeat_their_positions_need_times(tmp_path):
    text = TECPLOT + "".join("ZONE I=15, J=12\n" + lines(*MM, *gapped(t)) for t in (0, 2))
    assert "set `frame_interval`" in refusal(read_written, tmp_path, text)
    assert_is_the_flow(read_written(tmp_path, text, frame_interval=2), [0, 2])


@pytest.mark.parametrize("stamp", ["TimeStamp:#7, {} s", "TimeStamp:{}"])
def test_dantec_files_carry_their_times(tmp_path, stamp):
    for name, t in (("a", 0.125), ("b", 0.25)):
        table = "X [m],Y [m],U [m/s],V [m/s]\n" + lines(X, Y, *gapped(t), separator=",")
        (tmp_path / f"{name}.csv").write_text(DANTEC.format(stamp.format(t)) + table)
    assert_is_the_flow(read(tmp_path), [0.125, 0.25])


def test_openpiv_without_stated_units_is_noted_once(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.txt").write_text("# x y u v flags mask\n" + lines(X, Y, U, V, 0, 0))
    (note,) = read(tmp_path, frame_interval=1).notes
    assert "OpenPIV saves no units" in note


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (EXPORTS["TSI"][1][:-500], "cut short"),
        (EXPORTS["TSI"][1].replace(", 1\n", ", one\n", 1), "'one' is not a number"),
        (TSI.format("pixel", "pixel", "1.000") + lines(*IN_PIXELS, CHC), "set `pixel_size`"),
        (TSI.format("mm", "m/s", 20), "no VARIABLES with numbers"),
        (TECPLOT + "ZONE I=2 VARLOCATION=([3-4]=CELLCENTERED)\n1 2 3 4 5 6\n", "at the nodes"),
        (DAVIS_8.replace("m/s", "counts") + lines(*MM, U, V), "'counts' is not a known unit"),
        ('#DaVis 8.1 2D-image 15 12 "mm"\n' + lines(*MM, U), "export a field of vectors"),
        (PIVLAB_HEADINGS + "about " + lines(X, Y, U, V, 1, separator=","), "line 2, column 1"),
        ("#!TDV112", "binary format"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_a_faulty_export_is_refused(tmp_path, text, words):
    assert words in refusal(read_written, tmp_path, text)


def test_vc7_positions_are_the_centres_of_the_windows(tmp_path, monkeypatch):
    """LaVision's library may not be passed on, so an object with its interface stands in."""
    (tmp_path / "B1.vc7").write_bytes(b"\0")
    monkeypatch.setitem(sys.modules, "lvpyio", None)
    assert "`pip install lvpyio`" in refusal(read, tmp_path / "B1.vc7")

    class Frame:
        grid = SimpleNamespace(x=16, y=12)
        scales = SimpleNamespace(
            x=SimpleNamespace(offset=1.0, slope=0.125, unit="mm"),
            y=SimpleNamespace(offset=18.75, slope=-0.125, unit="mm"),
            i=SimpleNamespace(unit="m/s"),
        )

        def __len__(self):
            return 1

        def as_masked_array(self, plane):
            return np.ma.array(np.rec.fromarrays(ZEROED, names="u,v"), mask=BAD)

    monkeypatch.setitem(sys.modules, "lvpyio", SimpleNamespace(read_buffer=lambda path: [Frame()]))
    assert_is_the_flow(read(tmp_path / "B1.vc7"))
