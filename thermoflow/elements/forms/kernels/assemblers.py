"""Numbers and vectors from compiled formulas, in the place of the backend's assemblers."""

import casadi as ca
import ufl

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.kernels.formulas import each_part, suits
from thermoflow.elements.forms.kernels.kernel import Kernel, Sum
from thermoflow.elements.forms.kernels.mesh import KernelMesh
from thermoflow.internals.backend import Assembler, Entities, backend


class MeshKernels(KernelMesh):
    """It makes assemblers as the backend does, for the forms that it `suits`."""

    suits = staticmethod(suits)

    def number(self, form: ufl.Form) -> Assembler[float]:
        return KernelNumber(self, form)

    def vector(self, form: ufl.Form) -> Assembler[Array]:
        return KernelVector(self, form)


class KernelNumber:
    """A form without arguments."""

    def __init__(self, mesh: KernelMesh, form: ufl.Form) -> None:
        self._form = form
        self._kernel = Kernel(mesh, [Sum(None, mesh.formulas.integrals([form], {}))])

    def assemble(self) -> float:
        return self._kernel.run()[0].item()

    def within(self, entities: Entities) -> Assembler[float]:
        return backend().number(self._form).within(entities)


class KernelVector:
    """A linear form. Its entries are the slopes of its value in the test function's nodes."""

    def __init__(self, mesh: KernelMesh, form: ufl.Form) -> None:
        self._form, (test,) = form, form.arguments()
        nodal = mesh.formulas.nodal(test)
        entries = each_part(mesh.formulas.integrals([form], {}), lambda f: ca.gradient(f, nodal))
        self._kernel = Kernel(mesh, [Sum(test.function_space(), entries)])

    def assemble(self) -> Array:
        return self._kernel.run()[0]

    def within(self, entities: Entities) -> Assembler[Array]:
        return backend().vector(self._form).within(entities)
