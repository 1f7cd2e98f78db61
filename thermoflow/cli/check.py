"""`thermoflow check`."""

from collections.abc import Iterator

from mpi4py import MPI

from thermoflow.case.loader import CaseFile
from thermoflow.case.variants import check_variants
from thermoflow.cli.console import Console
from thermoflow.errors import CaseError
from thermoflow.geometry.arrays import describe
from thermoflow.geometry.domain import Domain
from thermoflow.problem import memory
from thermoflow.problem.problem import Problem
from thermoflow.problem.stages import Stages
from thermoflow.schemes.presets import is_direct

POOR_QUALITY = 0.1
Rows = Iterator[tuple[str, str]]


def check(source: CaseFile, console: Console) -> None:
    check_variants(source)
    domain = Domain(source, MPI.COMM_WORLD)
    for note in domain.facts.notes:
        console.warn(f"mesh: {note}")
    rows = [*_mesh_rows(domain)]
    try:
        second_order = source.case.optimizer.method == "newton_cg"
        problem = Problem(source, second_order=second_order, dry=True, domain=domain)
        rows += _run_rows(problem)
        stages = Stages(problem)
        if sizes := [stages.problem(k).unknowns for k in range(len(stages.sources) - 1)]:
            rows.append(("stages", f"first with {'; '.join(f'{n:,}' for n in sizes)} unknowns"))
        console.say(f"{source.path} is valid.")
    except CaseError:
        # Whoever has a new geometry needs its names to write the conditions that are missing.
        console.say(f"{source.path} has this mesh:")
        raise
    finally:
        for name, text in rows:
            console.say(f"  {name:<11} {text}")


def _mesh_rows(domain: Domain) -> Rows:
    facts, sizes = domain.facts, " x ".join(f"{b - a:.4g}" for a, b in domain.bounds.T)
    kind = "2D, turned about the x axis" if facts.axisymmetric else f"{domain.dimension}D"
    yield "mesh", f"{facts.cell_count:,} cells in {kind}, within {sizes}"
    advice = "; such slivers slow the solver" * (facts.worst_quality < POOR_QUALITY)
    quality = f"{facts.mean_quality:.2f} on average, {facts.worst_quality:.2g} at worst"
    yield "quality", f"{quality} (1 is equilateral){advice}"
    measures = (
        ("area", "volume") if facts.axisymmetric or domain.dimension == 3 else ("length", "area")
    )
    for heading, measure in zip(("boundaries", "regions"), measures, strict=True):
        names = getattr(facts, heading)
        for index, name in enumerate(names):
            size, centre = domain.size([name]), describe(domain.centre([name])[None], domain.bounds)
            line = f"{name:<{max(map(len, names))}}  {measure} {size:<10.5g} centre {centre}"
            yield "" if index else heading, line


def _run_rows(problem: Problem) -> Rows:
    case, plan, ranks = problem.case, problem.sweeps.plan, problem.comm.size
    stored = problem.state_bytes * plan.states_in_memory if case.controls else 0
    needed = stored + problem.solver_bytes + ranks * memory.LIBRARY_BYTES
    available = memory.available_bytes(problem.comm)
    direct = is_direct(case, problem.domain.dimension, problem.unknowns)
    yield "unknowns", f"{problem.unknowns:,} in {', '.join(problem.model.fields)}"
    yield "steps", f"{plan.steps:,} ({case.time.scheme})"
    yield "controls", f"{problem.controls.size:,} values in {', '.join(case.controls) or 'none'}"
    for name, frames in problem.source.frames.items():
        count, rows, columns = frames.values.shape
        span = f"t = {frames.times[0]:g} to {frames.times[-1]:g}"
        yield "images", f"{name}: {count} frame(s) of {columns} x {rows} pixels, {span}"
    yield "solver", "direct" if direct else "fieldsplit"
    yield (
        "memory",
        f"about {_size(needed)} on {ranks} rank(s), {_size(stored)} of it stored states; "
        f"{_size(available)} is available",
    )
    if plan.disk_snapshots:
        yield "disk", _size(problem.state_bytes * plan.disk_snapshots)
    yield "schedule", plan.describe()


def _size(count: float) -> str:
    megabytes = count / memory.MB
    return f"{megabytes / 1024:,.1f} GB" if megabytes >= 1000 else f"{megabytes:.3g} MB"
