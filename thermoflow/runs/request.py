"""What a command or a program asks for, checked as far as is possible without Firedrake."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from thermoflow.case.data.variants import check_variants
from thermoflow.case.identity import differences, identity, with_saved_limit
from thermoflow.case.loader import CaseFile, load
from thermoflow.core.errors import CaseError, InputError
from thermoflow.store.folder import RunFolder
from thermoflow.store.manifest import newest_record


@dataclass(frozen=True)
class Request:
    """A command on a case, with the flags that all runs share."""

    command: str
    case: Path
    overrides: list[str] = field(default_factory=list)
    out: Path | None = None
    resume: bool = False
    overwrite: bool = False
    control: Path | None = None
    phrase: Callable[[str], str] = str
    """Rewords a message that names flags, for a caller who has none."""
    directions: list[str] = field(default_factory=list)
    """For `verify`: the controls to perturb, each as NAME=EXPRESSION."""

    @cached_property
    def folder(self) -> RunFolder:
        # None of these may stand in the way of a plain run of the same case.
        suffix = f"-{self.command}" if self.command in ("verify", "sweep", "refine") else ""
        return RunFolder(self.out or Path("runs") / (self.case.stem + suffix))

    def load(self) -> CaseFile:
        source = load(self.case, self.overrides)
        if self.command == "verify" and "tolerance" not in source.case.solver.model_fields_set:
            # Third-order remainders would soon drown in the usual solver error.
            source = load(self.case, [*self.overrides, "solver.tolerance=1e-12"])
        return self.checked(source)

    def checked(self, source: CaseFile) -> CaseFile:
        case = source.case
        if self.command in ("optimize", "verify"):
            if not case.controls:
                raise CaseError(
                    f"controls: {self.command} needs one; add [controls.NAME], or simulate"
                )
            if not case.has_objective:
                raise CaseError(f"objective: {self.command} needs one; add [objective.NAME]")
        check_variants(source)
        self.folder.check(self.resume, self.overwrite)
        self._spare_mesh(source)
        resumes = self.resume and self.folder.checkpoint.exists()
        if self.control and not resumes and not RunFolder(self.control).results.is_file():
            raise InputError(
                f"--control {self.control}: there is no results.nc; name a run's folder"
            )
        return source

    def _spare_mesh(self, source: CaseFile) -> None:
        """Refuse a run that would replace the file of its own mesh."""
        folder, name = self.folder, source.case.mesh.file
        replaced = folder.shape_files()
        if source.case.shape:
            replaced = (folder.shape_mesh, folder.shape_surface)
        if name and source.resolve(name).resolve() in [path.resolve() for path in replaced]:
            raise CaseError(
                f"mesh.file: a run in {folder.path} would replace that file; choose another "
                "--out, or copy the file elsewhere"
            )

    def check_checkpoint(self, source: CaseFile, command: str) -> None:
        """Refuse now what the run would refuse to resume when its turn came."""
        if self.resume and (saved := newest_record(self.folder.checkpoint)):
            self.check_resumable(saved, command, source, identity(source, command == "simulate"))

    def check_resumable(
        self, saved: dict[str, Any], command: str, source: CaseFile, ours: dict[str, Any]
    ) -> None:
        """Refuse a checkpoint's record unless it is of this command on this problem.

        `ours` is the case's identity, which takes a reading of all its files.
        """
        if saved["command"] != command:
            raise InputError(
                f"{self.folder.path} holds a run of `{saved['command']}`, which `{command}` "
                "cannot resume; choose another --out"
            )
        if (limited := with_saved_limit(source, saved["identity"])) is not source:
            ours = identity(limited, command == "simulate")
        if keys := differences(saved["identity"], ours):
            cure = (
                f"set it as in {self.folder.case}, or start anew with --overwrite or another --out"
            )
            raise CaseError(*(f"{key}: differs from the run being resumed; {cure}" for key in keys))
