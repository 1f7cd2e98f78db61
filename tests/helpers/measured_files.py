"""A plane flow with gaps for the tests of the readers to write, and the check of what they read."""

import numpy as np
import pytest

from thermoflow.case.data.measured import read_measured
from thermoflow.case.sections.measurement_files import MeasurementFile
from thermoflow.core.errors import CaseError

XS, YS = np.arange(1, 16) * 2e-3, np.arange(12, 0, -1) * 1.5e-3
X, Y = np.meshgrid(XS, YS)
BAD = np.zeros(X.shape, bool)
BAD[3:5, 6:9] = BAD[0, 0] = BAD[-1, 4] = True


def vortices(x, y, t=0.0):
    """A flow without divergence in m/s, which is nowhere at rest."""
    u = 0.3 + 0.2 * np.sin(150 * x) * np.cos(150 * y)
    v = -0.1 - 0.2 * np.cos(150 * x) * np.sin(150 * y)
    return (1 + t) * u, (1 + t) * v


U, V = vortices(X, Y)


def lines(*columns, separator=" ", mark=".", form="{:.9g}"):
    """A line for each point, with x running fastest."""
    rows = zip(*(np.broadcast_to(column, X.shape).ravel() for column in columns), strict=True)
    cells = (
        (cell if isinstance(cell, str) else form.format(cell).replace(".", mark) for cell in row)
        for row in rows
    )
    return "".join(separator.join(row) + "\n" for row in cells)


def read(path, vector=True, **keys):
    names = [file.name for file in path] if isinstance(path, list) else path.name
    folder = path[0].parent if isinstance(path, list) else path.parent
    return read_measured(MeasurementFile(file=names, **keys), folder, vector, "measurements.m")


def read_written(folder, text, name="data.txt", **keys):
    (folder / name).write_text(text)
    return read(folder / name, **keys)


def refusal(reader, *arguments, **keys):
    """The message with which a reader refuses."""
    with pytest.raises(CaseError, match=r"^measurements\.m: ") as error:
        reader(*arguments, **keys)
    return str(error.value)


def assert_is_the_flow(found, times=None, bad=BAD, tolerance=1e-6):
    """Every point is there in each frame, with the flow's value, or NaN if it is `bad`."""
    assert found.times is None if times is None else found.times == pytest.approx(times)
    frames = len(times or [0])
    assert found.values.shape == (frames * X.size, 2)
    assert found.directions == pytest.approx(np.eye(3)[:2])
    assert np.abs(found.spacing) == pytest.approx(np.diag([2e-3, 1.5e-3, 0]), abs=1e-8)
    x, y, _ = found.sites[found.site_numbers].T
    columns, rows = np.abs(x[:, None] - XS).argmin(1), np.abs(y[:, None] - YS).argmin(1)
    assert np.abs([x - XS[columns], y - YS[rows]]).max() < 1e-8
    assert len({*zip(rows, columns, found.frame_numbers, strict=True)}) == frames * X.size
    t = 0.0 if times is None else found.times[found.frame_numbers]
    expected = np.column_stack(vortices(x, y, t))
    expected[bad[rows, columns]] = np.nan
    np.testing.assert_allclose(found.values, expected, rtol=0, atol=tolerance)
