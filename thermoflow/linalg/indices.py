"""How far PETSc can count."""

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.core.errors import CaseError


def require_indices(count: float, what: str, cure: str) -> None:
    """Refuse a vector that PETSc could not number. Its indices would wrap around unnoticed."""
    kind = np.iinfo(PETSc.IntType)
    if count > kind.max:
        wider = ", or build the stack with THERMOFLOW_INDEX_BITS=64" if kind.bits < 64 else ""
        limit = f"{kind.bits}-bit indices can number ({kind.max:.2g})"
        raise CaseError(f"{what} are more than {limit}; {cure}{wider}")
