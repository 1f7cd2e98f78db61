"""From a fit to its posterior, by products with the Hessian."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from thermoflow.core.arrays import Array
from thermoflow.problem import memory
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.uncertainty.division import Division
from thermoflow.uncertainty.posterior import SEARCH, Posterior
from thermoflow.uncertainty.progress import Findings, Spreads


class Laplace:
    """The work for one fit. `findings` is whole after each pass through time.

    The Hessian is Gauss and Newton's, of all terms but the priors. Every method is collective.
    """

    def __init__(self, problem: DiscreteProblem, fit: Array) -> None:
        assert problem.case.uncertainty
        self.problem, self.fit, self.settings = problem, fit, problem.case.uncertainty
        self.division = division = Division(problem, fit, self.settings.whole_up_to)
        self.findings = Findings(fit, [division.dense_count, division.searched_count])
        self.observe: Callable[[], None] = lambda: None
        """It is called whenever `findings` has grown."""

    def require_memory(self) -> None:
        """Refuse a case whose vectors could not be kept."""
        division, size = self.division, self.problem.controls.size
        rank = min(self.settings.max_rank, division.searched_count)
        values = (division.dense_count + 3 * rank) * size + 4 * division.dense_count**2
        cure = "lower uncertainty.max_rank, or give the controls fewer levels in `time`"
        memory.require(self.problem.comm, 8 * values, "uncertainty: its patterns", cure)

    def posterior(self) -> Posterior:
        self.problem.terms(self.fit)  # They are remembered, and so must count the priors.
        for count, unit in enumerate(self.division.dense_units()):
            if count >= len(self.findings.columns):
                columns = (*self.findings.columns, self._misfit_product(unit))
                self.keep(replace(self.findings, columns=columns))
        posterior = Posterior(self.problem, self.fit, self.division, self.findings.columns)
        while self.remainder > self.settings.cutoff and self._rank < self.settings.max_rank:
            self._search_further(posterior)
        posterior.inform(self.findings.factor)
        return posterior

    @property
    def remainder(self) -> float:
        """About the largest eigenvalue that the search has left out."""
        is_exhausted = self._rank == self.division.searched_count
        return 0.0 if is_exhausted else self.findings.factor.remainder

    def keep(self, findings: Findings) -> None:
        self.findings = findings
        self.observe()

    @property
    def _rank(self) -> int:
        return len(self.findings.factor.rows)

    def _search_further(self, posterior: Posterior) -> None:
        factor, comm = self.findings.factor, self.problem.comm
        white = factor.next_direction(comm, partial(posterior.white_noise, SEARCH))
        direction = self.division.prior_root_product(white)
        product = posterior.whitened(self._misfit_product(direction), direction)
        factor = factor.extended(comm, white, product)
        self.keep(replace(self.findings, factor=factor, spreads=Spreads()))

    def _misfit_product(self, direction: Array) -> Array:
        cost, priors = self.problem.cost, self.problem.controls.priors.values()
        factors = cost.factors
        cost.factors = factors | {prior.name: 0.0 for prior in priors}
        try:
            return self.problem.hessian_product(self.fit, direction, gauss_newton=True)
        finally:
            cost.factors = factors
