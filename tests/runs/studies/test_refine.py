"""Refinement studies, and the finer meshes and steps that they use."""

import json
import math

import pytest
from support import CASES, QUIET, SOD_TUBE, load_case, make_problem, summary, thermoflow

from thermoflow.builder.build import build_domain
from thermoflow.case.finer import finer
from thermoflow.core.errors import CaseError

VAT = CASES / "vat.toml"
# level' = feed - level from 0, so a feed of 1 leaves 1 - 1/e. Implicit Euler has order 1.
LEAKING = (*QUIET, "parameters.leak=1", "controls.feed.initial=1", "time.step=1/16")


def study(folder):
    found = json.loads((folder / "refine.json").read_text())
    return found | {"figures": {figure["name"]: figure for figure in found["figures"]}}


def test_a_study_finds_the_order_and_the_limit_and_takes_a_further_level(tmp_path):
    sets = (*LEAKING, "totals.held=integral(level)", "title=<b>vat</b>")
    flags = ("refine", VAT, "--out", tmp_path, "--tolerance", 0.004)
    output = thermoflow(*flags, sets=sets, ranks=2)
    level = study(tmp_path)["figures"]["level"]
    assert level["values"] == pytest.approx([1 - (1 + 1 / n) ** -n for n in (16, 32, 64)])
    assert level["order"] == pytest.approx(1, abs=0.03)
    assert level["extrapolated"] == pytest.approx(1 - 1 / math.e, rel=2e-4)
    assert 1 < level["index"] * level["values"][-1] / (1 - 1 / math.e - level["values"][-1]) < 1.35
    assert study(tmp_path)["figures"]["held"]["extrapolated"] == pytest.approx(1 / math.e, rel=3e-4)
    assert not level["settled"] and "not settled: it may be off by 0.58 %" in output
    assert [warning["kind"] for warning in study(tmp_path)["warnings"]] == ["unsettled"]
    page = (tmp_path / "report.html").read_text()
    assert page.count("<img") == 1 and "Warning:" in page and "<b>" not in page

    assert "already holds a refinement study" in thermoflow(*flags, sets=sets, status=2)
    changed = thermoflow(*flags, "--resume", sets=(*sets, "parameters.leak=2"), status=2)
    assert "parameters.leak: differs" in changed
    assert "has 2" in thermoflow(*flags, "--resume", "--ratio", 1.5, sets=sets, status=2)

    output = thermoflow(*flags, "--resume", "--levels", 4, sets=sets)
    assert "Resuming after step 64" in output
    assert study(tmp_path)["figures"]["level"]["settled"]


def test_a_stopped_study_resumes_with_the_control_that_it_began_with(tmp_path):
    for name, feed in (("given", 3), ("other", 4)):
        sets = (*LEAKING, f"controls.feed.initial={feed}")
        thermoflow("simulate", VAT, "--out", tmp_path / name, sets=sets)
    flags = ("refine", VAT, "--out", tmp_path / "study", "--resume")
    stopped = ("--control", tmp_path / "given", "--time-limit", "0.01s")
    thermoflow(*flags, *stopped, sets=LEAKING, status=75)
    refused = thermoflow(*flags, "--control", tmp_path / "other", sets=LEAKING, status=2)
    assert "differs from the control" in refused
    thermoflow(*flags, sets=LEAKING)
    level = study(tmp_path / "study")["figures"]["level"]
    assert level["extrapolated"] == pytest.approx(3 - 3 / math.e, rel=2e-4)
    assert summary(tmp_path / "study/level-3")["steps"] == 64


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--ratio", 1.01], "--ratio 1.01: give a number from 1.3"),
        (["--tolerance", 5], "such as 0.01"),
        (["--set", "quantities-", "--set", "controls.feed.penalty-"], "no figure to follow"),
        (["--set", "time.step=1/4000000"], "with mesh.refinement=4, time.step=1.0/16000000"),
    ],
)
def test_a_bad_request_stops_the_study_before_it_starts(tmp_path, flags, complaint):
    assert complaint in thermoflow("refine", VAT, "--out", tmp_path / "out", *flags, status=2)
    assert not (tmp_path / "out").exists()


def test_each_method_shortens_its_step_as_it_needs():
    def steps(path, *sets):
        source = load_case(path, *sets)
        return load_case(path, *sets, *finer(source, 2)).case.time.steps / source.case.time.steps

    assert steps(VAT) == 2
    assert steps(VAT, "time.scheme=steady", "parameters.leak=1") == 1
    assert steps(CASES / "cosine.toml") == 4
    assert steps(SOD_TUBE, "conservation_law.speeds=3") == pytest.approx(2, rel=0.01)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("case", "sets"),
    [
        (CASES / "cylinder.toml", ()),
        (VAT, ("mesh={shape='parts', spacing=2, parts.disc={ball=[0, 0], radius=1}}",)),
        (
            VAT,
            ("mesh={shape='blocks', spacing=0.25, blocks=[[[0, 0], [2, 1]], [[0, 1], [1, 2]]]}",),
        ),
        (
            CASES / "cosine.toml",
            ("mesh={shape='parts', spacing=0.1, parts.a.box=[[0, 0], [1, 1]]}",),
        ),
    ],
    ids=["script", "curved part", "blocks", "grid"],
)
def test_a_refinement_of_two_gives_about_four_times_the_cells(case, sets):
    coarse, fine = (
        build_domain(load_case(case, *sets, f"mesh.refinement={n}")).cell_count for n in (1, 2)
    )
    assert 3.3 < fine / coarse < 4.7


@pytest.mark.mpi
@pytest.mark.parametrize("suffix", [".h5", ".msh"])
def test_a_finished_mesh_is_split_and_keeps_its_names(suffix, shared_folder):
    """Poiseuille flow is exact on any mesh, if each boundary has its condition."""
    from mpi4py import MPI

    stored = CASES.parent / "compatibility/format_1"
    path = stored / "mesh.h5" if suffix == ".h5" else shared_folder / "channel.msh"
    if suffix == ".msh" and MPI.COMM_WORLD.rank == 0:
        write_channel(path)
    MPI.COMM_WORLD.barrier()
    case, mesh = stored / "cases/meshing.toml", f"mesh={{file='{path}'}}"
    problem = make_problem(case, mesh, "mesh.refinement=4")
    assert problem.domain.cell_count == 16 * 16
    assert problem.unknowns == 2 * 33 * 17 + 17 * 9
    list(problem.simulate(problem.controls.initial))
    assert problem.quantities.values() == pytest.approx({"flow_rate": 1 / 12, "upstream_area": 1})
    with pytest.raises(CaseError, match="already meshed, so cells can only be halved"):
        make_problem(case, mesh, "mesh.refinement=1.5")


def write_channel(path):
    """The stored mesh's twin, in Gmsh's format."""
    import gmsh

    from thermoflow.geometry.meshing import mesher

    with mesher.session():
        occ, model = gmsh.model.occ, gmsh.model
        occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 3, 1))])
        occ.synchronize()
        sides = {"inlet": [], "outlet": [], "bottom": [], "top": []}
        for _, curve in model.getEntities(1):
            x, y, _ = occ.getCenterOfMass(1, curve)
            upright = abs(y - 0.5) < 0.1
            model.mesh.setTransfiniteCurve(curve, 3 if upright else 2 if x < 1 else 4)
            name = (
                {0: "inlet", 4: "outlet"}.get(round(x)) if upright else ("bottom", "top")[y > 0.5]
            )
            sides.get(name, []).append(curve)
        for name, curves in sides.items():
            model.addPhysicalGroup(1, curves, name=name)
        for surface, name in ((1, "upstream"), (2, "downstream")):
            model.mesh.setTransfiniteSurface(surface)
            model.addPhysicalGroup(2, [surface], name=name)
        model.mesh.generate(2)
        gmsh.write(str(path))


def test_a_figure_that_differs_from_beat_to_beat_has_not_settled(tmp_path):
    (case := tmp_path / "filling.toml").write_text("""
mesh = { shape = "rectangle", cells = 2 }
time = { end = 1, step = 0.5, scheme = "coupled" }
cycle = { period = 1, beats = 4 }
scalars.level = { diffusivity = 1, source = 1, degree = 1 }
quantities = { held.integrand = "level", area.integrand = 1 }
""")
    output = thermoflow("refine", case, "--out", tmp_path / "study", sets=QUIET)
    held, area = json.loads((tmp_path / "study" / "refine.json").read_text())["figures"]
    assert (held["scatter"], area["scatter"]) == pytest.approx((1 / 4, 0))
    assert (held["settled"], area["settled"]) == (False, True)
    assert "it differs by 25 % from beat to beat" in output
