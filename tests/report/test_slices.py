"""How slices are drawn, from fields and outlines that are known in closed form."""

import netCDF4
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from thermoflow.report.figures import field_plots, film, plots
from thermoflow.report.figures.moved_slices import moved
from thermoflow.report.figures.slice_values import RELATIVE_PRESSURE, with_flow_fields
from thermoflow.report.units import NO_UNITS, Units
from thermoflow.store.pictures import Lines, Pictures, Slice, read_pictures, write_pictures
from thermoflow.store.variables import put

AXIS = np.linspace(-1, 1, 21)
X, Y = np.meshgrid(AXIS, AXIS)
INNER, OUTER = 0.35, 0.93


def circle(radius, turn):
    angles = turn * np.linspace(0, 2 * np.pi, 200, endpoint=False)
    points = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.stack([points, np.roll(points, -1, axis=0)], axis=1)


def ring(**fields):
    """A run in a ring, which few points sample. Each field is a list of frames of components."""
    inside = (np.hypot(X, Y) > INNER) & (np.hypot(X, Y) < OUTER)
    arrays = {n: np.moveaxis(np.where(inside, v, np.nan), 1, -1) for n, v in fields.items()}
    lines = Lines(domain=np.concatenate([circle(OUTER, 1), circle(INNER, -1)]))
    times = np.arange(1.0, len(next(iter(fields.values()))) + 1)
    return Pictures("ring", times, [Slice(2, None, AXIS, AXIS, arrays, lines=lines)], None, {})


def coloured_places(figure):
    """The place of each pixel in the first panel, and whether it is neither white nor grey."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = np.asarray(canvas.buffer_rgba())[::-1, :, :3]
    pixels = np.indices(image.shape[:2])[::-1].reshape(2, -1).T + 0.5
    places = figure.axes[0].transData.inverted().transform(pixels)
    within = figure.axes[0].bbox.padded(-3)
    kept = ((within.min < pixels) & (pixels < within.max)).all(axis=1)
    return places[kept], np.ptp(image, axis=2).ravel()[kept] > 40


@pytest.mark.parametrize("stretch", [0, 0.3], ids=["at rest", "moved"])
def test_a_field_ends_at_the_wall_and_not_at_its_last_points(stretch):
    """The points are 0.1 apart, and the colours end within 0.015 of the wall."""
    motion = {"displacement": [[stretch * X, 0 * Y]]} if stretch else {}
    runs = moved([ring(velocity=[[2 + X, 0 * Y]], **motion)])
    runs[0].slices[0].fields["pressure"] = runs[0].slices[0].fields["velocity"][..., :1]
    places, coloured = coloured_places(field_plots.field("pressure", runs, steady=True))
    radii = np.hypot(*(places / [1 + stretch, 1]).T)
    depths = np.minimum(radii - INNER, OUTER - radii)
    assert coloured[depths > 0.015].all() and not coloured[depths < -0.015].any()


def test_a_rigid_rotation_has_twice_its_rate_as_vorticity_up_to_the_walls():
    (run,) = with_flow_fields([ring(velocity=[[-3 * Y, 3 * X]])])
    fields = run.slices[0].fields
    assert fields["vorticity"][np.isfinite(fields["velocity"][..., :1])] == pytest.approx(6)


@pytest.mark.parametrize(("level", "name"), [(0.5, "pressure"), (100, RELATIVE_PRESSURE)])
def test_a_level_that_would_hide_the_pressure_is_taken_off(level, name):
    (run,) = with_flow_fields([ring(velocity=[[X, Y]] * 2, pressure=[[X], [X + level]])])
    remaining = np.nanmedian(run.slices[0].fields[name][1])
    assert remaining == pytest.approx(level if name == "pressure" else 0, abs=1e-9)


def test_a_film_that_is_too_large_loses_frames_evenly(monkeypatch):
    run = ring(dye=[[np.sin(3 * X + k)] for k in range(9)])
    (whole,) = film.film(run, NO_UNITS).panels
    monkeypatch.setattr(film, "MOST_BYTES", sum(map(len, whole.frames[::2])))
    thinned = film.film(run, NO_UNITS)
    assert thinned.times == [f"t = {time}" for time in (1, 3, 5, 7, 9)]
    assert thinned.panels[0].frames == whole.frames[::2]


def test_units_reach_axes_titles_and_colour_bars():
    units = Units.of_case("output.units = { length = 'mm', time = 's' }")
    figure = field_plots.field("velocity", [ring(velocity=[[X, Y]])], False, units=units)
    panel, bar = units.add_to(figure).axes
    labels = panel.get_xlabel(), panel.get_title(), bar.get_ylabel()
    assert labels == ("x (mm)", "t = 1 s", "speed (mm/s)")


def test_regions_that_an_earlier_release_kept_as_numbers_are_outlined(tmp_path):
    write_pictures(path := tmp_path / "pictures.nc", [ring(dye=[[X]])])
    with netCDF4.Dataset(path, "a") as dataset:
        put(dataset["run_0"], "regions", ("y", "x"), 1.0 * (X > 0.25))
    segments = read_pictures(path)[0].slices[0].lines.regions
    assert segments[..., 0] == pytest.approx(0.25) and len(segments) == len(AXIS)


@pytest.mark.parametrize(("sizes", "opening"), [([1, 4, 2], 2), ([1, 4, 0.1], 1)])
def test_a_film_opens_at_its_end_unless_the_field_has_died_down(sizes, opening):
    assert film.film(ring(dye=[[size * X] for size in sizes]), NO_UNITS).opening == opening


def test_units_follow_for_wall_shear_probes_and_deviations():
    units = Units.of_case("""
        output.units = { length = "m", time = "s", pressure = "Pa" }
        quantities = { rise.value = "velocity[1]", square.value = "pressure^2" }
    """)
    names = ("wall shear stress", "rise", "pressure_deviation", "square")
    assert [units.of(name) for name in names] == ["Pa", "m/s", "Pa", ""]


@pytest.mark.parametrize(("size", "power"), [(2e-4, "1e\N{MINUS SIGN}6"), (0.5, "")])
def test_both_axes_of_a_picture_of_space_have_one_power_of_ten(size, power):
    figure, ((axes,),) = plots.panels(1, 1, 3)
    axes.set(xlim=(0, size), ylim=(0, size / 20))
    plots.share_power_of_ten(axes)
    FigureCanvasAgg(figure).draw()
    assert [axis.get_offset_text().get_text() for axis in (axes.xaxis, axes.yaxis)] == [power] * 2
