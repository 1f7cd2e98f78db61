"""What both the terms of a weak form and its domain ask of a function space."""

from typing import Any


def node_degree(space: Any) -> int:
    """The degree of a space's nodes: 1 for the vertices, 2 for those of quadratic elements."""
    if holds_one_number(space):
        return 1
    return 1 if space.cell_node_map().arity == space.mesh().coordinates.cell_node_map().arity else 2


def holds_one_number(space: Any) -> bool:
    """Whether a space holds one number for the whole mesh."""
    return space.ufl_element().family() == "Real"


def scalar_element(space: Any) -> Any:
    """FIAT's element for one component of a space."""
    element = space.finat_element
    return getattr(element, "base_element", element).fiat_equivalent
