"""`thermoflow verify`."""

import tomllib
from contextlib import suppress

from thermoflow.adjoint.stepper import Array
from thermoflow.cli.run import Run
from thermoflow.errors import InputError
from thermoflow.problem.problem import Problem
from thermoflow.problem.taylor import TaylorTest, off_kinks, random_direction, run_taylor_test


def verify(run: Run, directions: list[str]) -> None:
    problem, control = run.problem, run.starting_control(run.problem)
    direction = (
        _given_direction(problem, directions) if directions else random_direction(problem, control)
    )

    def watch(kind: str, done: int) -> None:
        run.check_stop()
        share = done / problem.sweeps.stepper.steps
        run.console.progress(f"{kind.replace('_', ' ')} sweep", share, None)

    problem.sweeps.watch = watch
    with run.running():
        problem.count_beats(control)
        objective = problem.objective(control)
        norm = problem.controls.gradient_norm(control, problem.gradient(control))
        run.summary |= {"objective": objective, "initial_objective": objective}
        run.summary |= {"gradient_norm": norm, "initial_gradient_norm": norm}
        run.summary["terms"] = problem.terms(control)
        test = run_taylor_test(problem, control, direction)
        run.summary |= {"derivative": test.derivative, "curvature": test.curvature}
        limited = problem.case.has_limiter
        if limited and not test.passes(1):
            run.console.say(
                "Flat stretches lie on the limiter's kinks, so the test moves off them."
            )
            test = run_taylor_test(problem, off_kinks(problem, control), direction)
        run.console.say(f"{'size':>10}  {'remainder 1':>12}  {'remainder 2':>12}")
        for row in test.rows:
            run.console.say("{:10.3e}  {:12.4e}  {:12.4e}".format(*row))
        run.summary |= {"gradient_order": test.order(1), "hessian_order": test.order(2)}
        for name in ("objective", "derivative", "curvature"):
            run.console.say(f"{name} = {run.summary[name]:.10g}")
        run.conclude(*_verdict(test, limited))


def _verdict(test: TaylorTest, limited: bool) -> tuple[str, str]:
    first, second = (f"{o:.2f}" if (o := test.order(d)) is not None else "exact" for d in (1, 2))
    if test.passes(1) and test.passes(2):
        return (
            "done",
            f"The derivatives are right: the remainders' orders are {first} and {second}.",
        )
    if test.passes(1) and limited:
        return "done", (
            f"The gradient is right: its remainder's order is {first}. The Hessian's, {second}, "
            "cannot be judged across the limiter's kinks; set conservation_law.order = 1 for that."
        )
    return "failed", (
        f"The remainders' orders are {first} and {second}, not 2 and 3. Look for a kink (abs, min, "
        "max, where) near this control, or tighten solver.tolerance."
    )


def _given_direction(problem: Problem, texts: list[str]) -> Array:
    """Controls that are not named stay as they are."""
    expressions = {}
    for text in texts:
        name, equals, expressions[name] = (part.strip() for part in text.partition("="))
        if not equals:
            raise InputError(f"--direction {text}: write NAME=EXPRESSION")
        with suppress(tomllib.TOMLDecodeError):
            expressions[name] = tomllib.loads(f"value = {expressions[name]}")["value"]
    try:
        direction = problem.sampled(expressions)
    except InputError as error:
        raise error.within("--direction") from None
    if not problem.controls.dot(direction, direction):
        raise InputError("--direction: it is zero everywhere, which tests nothing; give another")
    return direction
