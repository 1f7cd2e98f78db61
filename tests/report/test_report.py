"""report.html, in a real browser."""

import io
import shutil

import numpy as np
import pytest
from matplotlib.image import imread
from playwright.sync_api import sync_playwright
from support import CASES, HEATED_CAVITY, PINWHEEL, SMALL, results, run, summary, thermoflow

from thermoflow.report.figures import field_plots
from thermoflow.report.figures.control_plots import control_figures
from thermoflow.report.figures.slice_values import with_flow_fields
from thermoflow.store.pictures import read_pictures
from thermoflow.store.results import StoredResults

pytestmark = pytest.mark.xdist_group("report")

TITLE = "<script>document.title = 'ran'</script> {{ 7 * 7 }} & $x_é$"
FLAGS = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
UNIT = "</script><b>$_$"
UNITS = f"output.units={{length='{UNIT}', time='s', heat_flux='W', kinetic_energy='{UNIT}'}}"


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "the tests need Chromium on the path"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        yield browser
        browser.close()


def pixels(element):
    return imread(io.BytesIO(element.screenshot()))[..., :3]


@pytest.fixture
def show(browser):
    """Opens a run's report, which must ask for nothing but itself and raise no error."""
    opened = []

    def open_report(folder, width=1200):
        page, seen = (
            browser.new_page(viewport={"width": width, "height": 800}, offline=True),
            [],
        )
        page.set_default_timeout(180_000)  # Without a graphics card, 3D is slow.
        page.on("request", lambda request: seen.append(request.url))
        page.on("pageerror", seen.append)
        page.on("console", lambda message: message.type == "error" and seen.append(message.text))
        page.goto(address := (folder / "report.html").as_uri())
        opened.append((page, seen, address))
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        for image in page.locator("img").all():
            assert image.get_attribute("alt")
            assert pixels(image).std() > 0.03
        return page

    yield open_report
    for page, seen, address in opened:
        page.close()
        assert [event for event in seen if not str(event).startswith("data:")] == [address]


@pytest.fixture(scope="module")
def optimised(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    sets = (*SMALL, "optimizer.max_iterations=3", f"title={TITLE}", UNITS)
    output = thermoflow("optimize", PINWHEEL, "--out", folder, sets=sets, ranks=2)
    assert str(folder / "report.html") in output
    return folder


@pytest.mark.parametrize("width", [1200, 400])
def test_the_report_of_an_optimisation(show, optimised, width):
    page = show(optimised, width)
    assert page.title() == page.inner_text("h1") == TITLE
    headings = ["Overview", "Convergence", "Control", "Fields", "Quantities", "Case"]
    assert page.locator("h2").all_inner_texts() == headings
    captions = " ".join(page.locator("figcaption").all_inner_texts())
    for part in ("against its target", "Speed", "Vorticity", "Pressure", "temperature", "The mesh"):
        assert part in captions
    assert f"kinetic_energy ({UNIT})" in page.locator("td").all_inner_texts()
    assert not page.locator("b").count()
    assert f"{summary(optimised)['objective']:.6g}" in page.inner_text("dl")
    assert "[controls.heat_flux]" in page.inner_text("pre")

    panels = page.locator("#film img")
    labels = [panel.get_attribute("alt") for panel in panels.all()]
    assert labels == ["speed", "vorticity", "pressure", "temperature"]
    assert page.inner_text("#film output") == "t = 1 s"
    at_end = pixels(panels.first)
    page.locator("#film input").press("Home")
    assert page.inner_text("#film output") == "t = 0.25 s"
    assert np.abs(pixels(panels.first) - at_end).mean() > 0.01
    page.click("#film button")
    page.wait_for_function("document.querySelector('#film output').textContent != 't = 0.25 s'")


def test_results_have_the_units_of_the_case(optimised):
    stored = results(optimised)
    names = ("time", "heat_flux", "heat_flux_time", "heat_flux_y", "kinetic_energy", "objective")
    assert [stored[name].attrs.get("units") for name in names] == ["s", "W", "s", UNIT, UNIT, None]


def test_a_unit_of_nothing_is_refused():
    output = thermoflow("check", PINWHEEL, sets=["output.units.temprature='K'"], status=2)
    assert "output.units.temprature" in output and "temperature" in output


def test_the_pictures_hold_the_target_velocity(optimised):
    """It is the curl of 100 f(x) f(y), with f(s) = s^2 (s - 1)^2, on quadratic elements."""
    plane = read_pictures(optimised / "pictures.nc")[-1].slices[0]
    x, y = np.meshgrid(plane.x, plane.y)
    f = np.polynomial.Polynomial.fromroots([0, 0, 1, 1])
    exact = 100 * np.stack([f(x) * f.deriv()(y), -f.deriv()(x) * f(y)], axis=-1)
    assert np.abs(plane.targets["velocity"] - exact).max() < 0.15 * exact.max()


def test_the_report_can_be_redrawn_from_a_moved_folder(optimised, tmp_path):
    folder = shutil.copytree(optimised, tmp_path / "moved")
    (folder / "report.html").unlink()
    thermoflow("report", folder)
    assert (folder / "report.html").read_text() == (optimised / "report.html").read_text()


def test_figures_have_labels_and_colour_bars_and_no_empty_panels(optimised):
    runs = read_pictures(optimised / "pictures.nc")
    assert [run.label for run in runs] == ["without control", "with control"]
    *panels, bar = field_plots.field("temperature", runs, steady=False).axes
    assert (len(panels), bar.get_ylabel()) == (3, "temperature")
    assert all(panel.get_title().startswith("with control") for panel in panels)
    assert (panels[0].get_xlabel(), panels[0].get_ylabel()) == ("x", "y")
    assert field_plots.field("temperature", runs[:1], steady=False) is None
    ((_, figure),) = control_figures(
        StoredResults.read(optimised / "results.nc").controls["heat_flux"]
    )
    labels = [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes]
    assert labels == [("time", "y"), ("time", "y"), ("", "heat_flux")]


def test_pictures_hold_the_fields_at_their_points(tmp_path):
    sets = ("controls.supply.initial=x^2 + 2 * y", "mesh.size=[2, 1]", "output={report=false}")
    thermoflow("simulate", CASES / "tank.toml", "--out", tmp_path, sets=sets, ranks=2)
    (run,) = read_pictures(tmp_path / "pictures.nc")
    (plane,) = run.slices
    exact = run.times[:, None, None] * (plane.x**2 + 2 * plane.y[:, None])
    assert np.abs(plane.fields["level"][..., 0] - exact).max() < 1e-5


def test_a_3d_report_has_slices_the_wall_shear_and_a_comparison(show, tmp_path):
    """Shear flow, u = 2 z, rubs the walls across z with twice the viscosity and the others not."""
    sets = (
        "parameters.u=['2 * z', 0, 0]",
        "flow={viscosity=0.05, initial='u'}",
        "boundaries.walls={on=['bottom', 'top', 'front', 'back'], velocity='u'}",
        "boundaries.inlet={on='left', velocity='u'}",
        "boundaries.outlet={on='right', velocity={traction=0}}",
        "quantities={wanted={value=1}, got={integrand='outflow', on='right', compare='wanted'}}",
        "controls.warmth={on='domain', initial='x'}",
        "scalars.temperature.source=warmth",
        "output={slices={z=0.25}, times=[0.5]}",
        f"output.units.length='{UNIT}'",
        "mesh.cells=4",
    )
    thermoflow("simulate", CASES / "box.toml", "--out", tmp_path, sets=sets, ranks=2)
    page = show(tmp_path, width=400)
    captions = page.locator("figcaption").all_inner_texts()
    for part in ("z = 0.25", "y = 0.5", "x = 0.5", "walls", "got against wanted", "warmth"):
        assert any(part in each for each in captions), part
    assert not any("Pressure" in each for each in captions)  # This flow has none but round-off.
    (run,) = read_pictures(tmp_path / "pictures.nc")
    across_z, across_y, _ = (each.fields["velocity"][0, ..., 0] for each in run.slices)
    assert np.abs(across_z - 0.5).max() < 1e-6
    assert np.abs(across_y - 2 * run.slices[1].y[:, None]).max() < 1e-6
    # The first view has the wall z = 1 above, y = 0 below on the left, and the outlet on the right.
    image = run.wall.shear[0, 0]
    assert [image[240, 160], image[120, 110]] == pytest.approx([0.1, 0], abs=1e-6)
    assert np.isnan(image[130, 250]) and run.wall.light[0, 130, 250] > 0
    # In the plane of x and z, that flow turns clockwise.
    assert np.abs(with_flow_fields([run])[0].slices[1].fields["vorticity"] + 2).max() < 1e-3
    surface = run.wall.surface
    assert len(surface.triangles) == 5 * 2 * 4**2  # All sides but the outlet have a given velocity.
    is_on_lid = (np.abs(surface.points - [0.5, 0.5, 1]) < [0.4, 0.4, 0.01]).all(axis=1)
    assert surface.fields["wall_shear"][is_on_lid] == pytest.approx([0.1] * 9, abs=1e-6)
    turn_the_view(page)


def turn_the_view(page):
    scene = page.locator("#view .scene")
    before = pixels(scene)
    assert (np.ptp(before, axis=-1) > 0.3).mean() > 0.05  # So much of it is in colour.
    box = scene.bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + 60, y + 30, steps=3)
    page.mouse.up()
    page.mouse.move(0, 0)
    turned = pixels(scene)
    assert np.abs(turned - before).mean() > 0.01
    page.select_option("#view select", "speed in the slices")
    assert np.abs(pixels(scene) - turned).mean() > 0.01
    assert not page.locator("b").count()


@pytest.mark.parametrize(
    ("case", "sets", "images"),
    [
        (CASES / "every_control.toml", [], 20),
        (HEATED_CAVITY, ["mesh.cells=6", "parameters.rayleigh=1e3"], 5),
    ],
    ids=["every control", "steady"],
)
def test_other_kinds_of_run(show, tmp_path, case, sets, images):
    thermoflow("simulate", case, "--out", tmp_path, sets=sets)
    assert show(tmp_path).locator("img").count() == images


def test_a_pumps_report_has_its_own_plots_a_film_and_maps_of_the_walls(tmp_path):
    sets = (
        "mesh={shape='box', size=[2, 1, 1], cells=[4, 2, 2]}",
        "time={end=1, step=0.25, scheme='projection'}",
        "flow={viscosity=1, elements='equal_order', wall_indices=true}",
        "boundaries.walls={on=['top', 'bottom', 'front', 'back'], velocity=0}",
        "boundaries.ends={on=['left', 'right'], velocity.traction='-x * sin(6 * t) * n'}",
        "quantities.flow={integrand='outflow', on='right'}",
        "output.plots.'<b> $5 & $_'={x='flow', y.'$_twice$'='2 * t', y_label='$_$'}",
        "output.film=3",
    )
    (case := tmp_path / "duct.toml").write_text("")
    run("simulate", case, tmp_path / "run", *sets, ranks=2)
    (pictures,) = read_pictures(tmp_path / "run" / "pictures.nc")
    plot = pictures.plots["<b> $5 & $_"]
    assert plot.curves["$_twice$"].tolist() == [0, 0.5, 1, 1.5, 2]
    assert plot.x.tolist() == pictures.quantities["flow"].tolist()
    assert list(pictures.wall.maps) == ["tawss", "osi", "rrt", "ecap"]
    assert 0.05 < np.nanmax(pictures.wall.maps["osi"]) <= 0.5
    assert list(pictures.wall.surface.fields) == ["wall_shear", *pictures.wall.maps]
    (film,) = read_pictures(tmp_path / "run" / "film.nc")
    assert film.times.tolist() == [0.25, 0.75, 1]
    page = (tmp_path / "run" / "report.html").read_text()
    assert '<input type="range" max="2"' in page and "<option>osi on the walls" in page
