"""The entries of `optimizer.options`: how they join ours, and what is wrong with them."""

from collections.abc import Iterator
from functools import partial

from firedrake.petsc import PETSc
from mpi4py import MPI

from thermoflow.case.sections.settings import Optimizer
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import CaseError, suggest
from thermoflow.core.parallel import from_root, on_any
from thermoflow.linalg.options.names import nearest_name
from thermoflow.linalg.options.use import was_read
from thermoflow.linalg.options.values import petsc_reason
from thermoflow.linalg.petsc_options import Options, temporary_options
from thermoflow.optimize.methods import method_for

# With any of these, TAO may end a solve before our own criteria do.
STOPPING = frozenset(
    f"tao_{name}" for name in ("fmin", "gatol", "grtol", "gttol", "max_funcs", "max_it", "steptol")
)
_NO_CRITERIA: Options = {"tao_gatol": 0, "tao_grtol": 0, "tao_max_it": 2**31 - 1}


def tao_options(settings: Optimizer, has_priors: bool = False) -> Options:
    return _NO_CRITERIA | method_for(settings, has_priors).options | settings.options


def check_options(settings: Optimizer) -> None:
    """Raise a CaseError for a value that TAO refuses. Each is tried alone, on this rank."""
    method = method_for(settings)
    ours = method.options
    chosen = settings.options.get("tao_type", ours["tao_type"])
    if chosen not in method.types:
        raise CaseError(
            f"optimizer.options.tao_type: '{chosen}' does not go with optimizer.method = "
            f'"{settings.method}"; {suggest(str(chosen), method.types)}'
        )
    for name, value in settings.options.items():
        tao = PETSc.TAO().create(PETSc.COMM_SELF)
        try:
            with temporary_options(ours | {"tao_type": chosen, name: value}) as prefix:
                tao.setOptionsPrefix(prefix)
                tao.setFromOptions()
        except PETSc.Error as error:
            raise CaseError(
                f"optimizer.options.{name}: TAO refuses {value!r} ({petsc_reason(error)}); "
                "correct or remove it"
            ) from None
        finally:
            tao.destroy()


def unused_options(settings: Optimizer, prefix: str, comm: MPI.Comm) -> Iterator[Doubt]:
    """A warning for each option that an iteration has not read. Collective."""
    for name in settings.options:
        is_read_at_the_end = name in ("tao_view", "tao_view_solution")
        if not (is_read_at_the_end or on_any(comm, was_read(name, prefix))):
            match = from_root(comm, partial(nearest_name, name))
            cure = f"did you mean '{match}'?" if match else "this method has no use for it"
            yield Doubt("unused_option", f"optimizer.options.{name}: TAO never read it; {cure}")
