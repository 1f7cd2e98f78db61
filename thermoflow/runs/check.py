"""`thermoflow check`: a description of a case's mesh and run, made without running it."""

from collections.abc import Iterator

from thermoflow.builder.build import build_domain, build_problem
from thermoflow.builder.stages import Stages, surrogate_problem
from thermoflow.case.data.variants import check_variants
from thermoflow.case.loader import CaseFile
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import CaseError
from thermoflow.geometry.arrays import describe
from thermoflow.geometry.domain import Domain
from thermoflow.grids.mesh.grid import Grid
from thermoflow.language.names import TO
from thermoflow.problem import memory
from thermoflow.problem.memory import in_units
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.readers.cad_units import stated_unit, states_unit
from thermoflow.runs.process.console import Console
from thermoflow.runs.process.kernels import following_kernels

POOR_QUALITY = 0.1
Rows = Iterator[tuple[str, str]]


def check(source: CaseFile, console: Console) -> None:
    with following_kernels(console):
        _describe(source, console)


def _describe(source: CaseFile, console: Console) -> None:
    check_variants(source)
    for doubt in source.doubts:
        console.warn(doubt)
    domain = build_domain(source, dry=True)
    for note in domain.facts.notes if isinstance(domain, Domain) else ():
        console.warn(Doubt("mesh", f"mesh: {note}"))
    rows = [*_mesh_rows(domain, bool(source.case.mesh.layers)), *_unit_rows(source)]
    rows += _place_rows(domain)
    try:
        second_order = source.case.optimizer.method == "newton_cg" or bool(source.case.uncertainty)
        problem = build_problem(source, second_order=second_order, dry=True, domain=domain)
        rows += _run_rows(problem)
        for doubt in problem.notes if source.case.measurements else ():
            console.warn(doubt)
        stages = Stages(problem, dry=True)
        if sizes := [stages.problem(k).unknowns for k in range(len(stages.sources) - 1)]:
            rows.append(("stages", f"first with {'; '.join(f'{n:,}' for n in sizes)} unknowns"))
        if source.case.surrogate:
            coarse = surrogate_problem(problem, dry=True)
            sizes_text = f"{coarse.unknowns:,} unknowns and {coarse.case.time.steps:,} steps"
            rows.append(("surrogate", f"gradients come from {sizes_text}"))
        console.say(f"{source.path} is valid.")
    except CaseError:
        # Whoever has a new geometry needs its names to write the conditions that are missing.
        console.say(f"{source.path} has this mesh:")
        raise
    finally:
        for name, text in rows:
            console.say(f"  {name:<11} {text}")


def _mesh_rows(domain: Domain | Grid, has_layers: bool) -> Rows:
    sizes = " x ".join(f"{b - a:.4g}" for a, b in domain.bounds.T)
    if isinstance(domain, Grid):
        counts = " x ".join(map(str, domain.counts))
        yield "grid", f"{domain.cell_count:,} of {counts} cells, within {sizes}"
        return
    facts = domain.facts
    kind = "2D, turned about the x axis" if facts.axisymmetric else f"{domain.dimension}D"
    yield "mesh", f"{facts.cell_count:,} cells in {kind}, within {sizes}"
    advice = "; such slivers slow the solver" if facts.worst_quality < POOR_QUALITY else ""
    advice = "; the layers' cells are flat by design" if has_layers else advice
    quality = f"{facts.mean_quality:.2f} on average, {facts.worst_quality:.2g} at worst"
    yield "quality", f"{quality} (1 is equilateral){advice}"


def _unit_rows(source: CaseFile) -> Rows:
    settings = source.case.mesh
    if settings.file and states_unit(path := source.resolve(settings.file)):
        stated = stated_unit(path) or "no stated unit"
        scaled = f", and multiplied by {settings.scale:g}" if settings.scale != 1 else ""
        yield "unit", f"the file is in {stated}; it is read in {settings.unit or 'mm'}{scaled}"


def _place_rows(domain: Domain | Grid) -> Rows:
    dimension = 3 if isinstance(domain, Domain) and domain.facts.axisymmetric else domain.dimension
    measures = ("count", "length", "area", "volume")[dimension - 1 :]
    for heading, measure in zip(("boundaries", "regions"), measures, strict=False):
        names = getattr(domain.places, heading)
        for index, name in enumerate(names):
            size, centre = domain.size([name]), describe(domain.centre([name])[None], domain.bounds)
            line = f"{name:<{max(map(len, names))}}  {measure} {size:<10.5g} centre {centre}"
            yield "" if index else heading, line
    for index, (name, (near, far)) in enumerate(domain.places.aliases.items()):
        yield "" if index else "interfaces", f"{name} is {near}{TO}{far}"


def _run_rows(problem: DiscreteProblem) -> Rows:
    case, plan, ranks = problem.case, problem.plan, problem.comm.size
    stored = problem.state_bytes * plan.states_in_memory if case.controls else 0
    needed = stored + problem.solver_bytes + problem.mesh_bytes + ranks * memory.LIBRARY_BYTES
    available = memory.available_bytes(problem.comm)
    fields = case.fields if case.law else [n for n in problem.fields if n in case.fields]
    yield "unknowns", f"{problem.unknowns:,} in {', '.join(fields)}"
    or_more = " or more" if case.cycle and case.cycle.beats == "auto" else ""
    beats = f", in each of {problem.beats}{or_more} beats" if case.repeats else ""
    yield "steps", f"{case.time.steps:,} ({case.time.scheme}){beats}"
    values = f"{problem.controls.size:,} values in {', '.join(case.controls)}"
    yield "controls", values if case.controls else "none"
    for name in case.constraints:
        yield (
            "constraint",
            f"{name}, by {'elimination' if name in problem.eliminated else 'multipliers'}",
        )
    for name, frames in problem.source.frames.items():
        count, rows, columns = frames.shape
        span = f"t = {frames.times[0]:g} to {frames.times[-1]:g}"
        yield "images", f"{name}: {count} frame(s) of {columns} x {rows} pixels, {span}"
    yield from problem.diagnosis()
    shortage = ", which may be too little" if needed > available else ""
    yield (
        "memory",
        f"about {in_units(needed)} on {ranks} rank(s), {in_units(stored)} of it stored states; "
        f"{in_units(available)} is available{shortage}",
    )
    if plan.disk_snapshots:
        yield "disk", in_units(problem.state_bytes * plan.disk_snapshots)
    yield "schedule", plan.describe()
