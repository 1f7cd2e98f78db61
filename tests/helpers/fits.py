"""Shorthands for the tests of error bars."""

import firedrake as fd
import numpy as np
from support import CASES, make_problem

from thermoflow.uncertainty.error_bars import error_bars
from thermoflow.uncertainty.laplace import Laplace

INFLOW = CASES / "unknown_inflow.toml"


def bars_at_start(case, *overrides):
    """A problem, and the error bars at its initial control. A linear case needs no fit for them."""
    problem = make_problem(case, *overrides, second_order=True)
    return problem, error_bars(Laplace(problem, problem.controls.initial))


def kinds(found):
    """Those of the warnings that do not come from skipping the fit."""
    return [doubt.kind for doubt in found.doubts if doubt.kind != "unfinished_fit"]


def velocity_reader(problem, points):
    """From a control to the last velocity at some points, by Firedrake's own evaluation."""
    evaluator = fd.PointEvaluator(problem.domain.mesh, np.array(points))

    def read(control):
        for _ in problem.simulate(control):
            pass
        return evaluator.evaluate(problem.variables["velocity"].function)

    return read
