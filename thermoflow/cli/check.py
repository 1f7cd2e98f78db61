"""`thermoflow check`."""

from thermoflow.case.loader import CaseFile
from thermoflow.cli.console import Console
from thermoflow.problem import memory
from thermoflow.problem.problem import Problem
from thermoflow.schemes.presets import is_direct


def check(source: CaseFile, console: Console) -> None:
    case = source.case
    problem = Problem(source, second_order=case.optimizer.method == "newton_cg")
    domain, plan, ranks = problem.domain, problem.sweeps.plan, problem.comm.size
    stored = problem.state_bytes * plan.states_in_memory if case.controls else 0
    needed = stored + problem.solver_bytes + ranks * memory.LIBRARY_BYTES
    available = memory.available_bytes(problem.comm)
    direct = is_direct(case.solver, domain.dimension, problem.unknowns)
    rows = {
        "mesh": f"{domain.cell_count:,} cells in {domain.dimension}D",
        "boundaries": ", ".join(domain.places.boundaries),
        "regions": ", ".join(domain.places.regions),
        "unknowns": f"{problem.unknowns:,} in {', '.join(problem.model.fields)}",
        "steps": f"{plan.steps:,} ({case.time.scheme})",
        "controls": f"{problem.controls.size:,} values in {', '.join(case.controls) or 'none'}",
        "solver": "direct" if direct else "fieldsplit",
        "memory": f"about {_size(needed)} on {ranks} rank(s), {_size(stored)} of it stored states; "
        f"{_size(available)} is available",
        "disk": _size(problem.state_bytes * plan.disk_snapshots) if plan.disk_snapshots else "",
        "schedule": plan.describe(),
    }
    console.say(f"{source.path} is valid.")
    for name, text in rows.items():
        if text:
            console.say(f"  {name:<11} {text}")


def _size(count: float) -> str:
    megabytes = count / memory.MB
    return f"{megabytes / 1024:,.1f} GB" if megabytes >= 1000 else f"{megabytes:.3g} MB"
