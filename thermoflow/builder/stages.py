"""The problems of a continuation's stages and of a surrogate, which share what they can."""

from thermoflow.builder.build import build_problem
from thermoflow.builder.domains import domain_of
from thermoflow.builder.shaping import NewMesh
from thermoflow.case.data.variants import stage_cases, surrogate_case
from thermoflow.case.identity import essence, same_mesh
from thermoflow.case.loader import CaseFile
from thermoflow.core.errors import CaseError
from thermoflow.geometry.domain import Domain
from thermoflow.grids.mesh.grid import Grid
from thermoflow.problem.problem import DiscreteProblem


class Stages:
    """The problem of each stage of a continuation. Only the final one and the latest are kept."""

    def __init__(self, final: DiscreteProblem, dry: bool = False) -> None:
        self._dry = dry
        self.sources = stage_cases(final.source)
        self._essences = [
            (self.sources[1:] and essence(source), source.case.solver, source.case.checkpointing)
            for source in self.sources
        ]
        self._final = self._latest = final
        self._essence = self._essences[-1]
        self._mesh: NewMesh | None = None
        """The one that has taken the place of the last stage's."""

    def problem(self, stage: int) -> DiscreteProblem:
        """A stage's problem, built anew only if more than penalties and the optimiser differ."""
        before, wanted = self._latest, self._essences[stage]
        if wanted != self._essence:
            if self._mesh:
                self._latest = self._build_on(self._mesh, stage, domain_of(before))
            else:
                self._latest = self._final if wanted == self._essences[-1] else self._build(stage)
            self._latest.share_accounts(before)
            self._essence = wanted
        return self._latest

    def has_last_mesh(self, stage: int) -> bool:
        """Whether a stage has the mesh of all that follow it."""
        return all(same_mesh(self.sources[stage], later) for later in self.sources[stage:])

    def remeshed(self, stage: int, mesh: NewMesh) -> DiscreteProblem:
        """A stage's problem on another mesh. Nothing changes until it is `adopt`ed."""
        problem = self._build_on(mesh, stage, mesh.domain(self.sources[stage], self._final))
        problem.share_accounts(self._latest)
        return problem

    def adopt(self, stage: int, mesh: NewMesh, problem: DiscreteProblem) -> None:
        """Give that mesh to this stage and to all later ones."""
        self._mesh, self._latest, self._essence = mesh, problem, self._essences[stage]

    def _build(self, stage: int) -> DiscreteProblem:
        source, others = self.sources[stage], (self._latest, self._final)
        shared = (domain_of(other) for other in others if same_mesh(other.source, source))
        try:
            return self._problem_of(source, next(shared, None))
        except CaseError as error:
            raise error.within(f"continuation.stages[{stage}]") from None

    def _build_on(self, mesh: NewMesh, stage: int, domain: Domain | Grid) -> DiscreteProblem:
        problem = self._problem_of(mesh.source(self.sources[stage]), domain)
        mesh.hand_down(problem)
        return problem

    def _problem_of(self, source: CaseFile, domain: Domain | Grid | None) -> DiscreteProblem:
        return build_problem(
            source,
            self._final.comm,
            second_order=source.case.optimizer.method == "newton_cg",
            dry=self._dry,
            domain=domain,
            recordings=self._final.recordings,
        )


def surrogate_problem(fine: DiscreteProblem, dry: bool = False) -> DiscreteProblem:
    """The coarse variant of a case. Its sweeps count with the fine one's."""
    source = surrogate_case(fine.source)
    try:
        coarse = build_problem(
            source,
            fine.comm,
            second_order=source.case.optimizer.method == "newton_cg",
            dry=dry,
            domain=domain_of(fine) if same_mesh(fine.source, source) else None,
            recordings=fine.recordings,
        )
    except CaseError as error:
        raise error.within("surrogate.changes") from None
    coarse.share_accounts(fine)
    return coarse
