"""What the objective draws the fields of a case on a mesh toward, for the report's pictures."""

from thermoflow.case.references import names_used
from thermoflow.case.targets import targets
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.problem import ElementProblem


def target_fields(problem: ElementProblem) -> dict[str, Variable]:
    """Each target that varies in space, on its field's nodes, at the step that is being shown."""
    case, discretisation = problem.case, problem.discretisation
    in_space = {*"xyz", *(name for name, data in case.data.items() if data.along or not data.file)}
    found = {}
    for name, target in targets(case).items():
        if names_used(case, target) & in_space:
            value = discretisation.moved_value(discretisation.translator()(target, None))
            found[name] = Variable(problem.variables[name].space, name)
            found[name].function.interpolate(value)
    return found
