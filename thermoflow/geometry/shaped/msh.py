"""A distributed mesh as a binary file in Gmsh's format 4.1, with its names as physical groups."""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from thermoflow.core.exchange import Route, Stretches
from thermoflow.geometry.arrays import Indices
from thermoflow.geometry.shaped.domain import ShapedDomain
from thermoflow.geometry.shaped.skin import inner_facets
from thermoflow.geometry.shaped.streams import Passage, Target, write_passages
from thermoflow.language.names import DOMAIN

# Gmsh's numbers for the kinds of element, by their dimension and their corners.
_TYPES = {(1, 2): 1, (2, 3): 2, (2, 4): 3, (3, 4): 4}


@dataclass(frozen=True)
class _Entity:
    """Facets or cells that all have the same names. Gmsh knows it by its place in the list."""

    dimension: int
    names: list[str]
    vertices: Indices
    """The numbers of the corners of this rank's share."""


def write_msh(domain: ShapedDomain, target: Target) -> None:
    """Collective. No rank holds more than its own part and one other."""
    entities = [*_boundaries(domain), *_interfaces(domain), *_regions(domain)]
    passages = [
        b"$MeshFormat\n4.1 1 8\n" + struct.pack("=i", 1) + b"\n$EndMeshFormat\n",
        _groups_and_entities(domain, entities),
        *_nodes(domain, entity=len(entities)),
        *_elements(domain.comm, entities),
    ]
    write_passages(domain.comm, target, passages)


def _boundaries(domain: ShapedDomain) -> Iterator[_Entity]:
    named = domain.places.boundaries
    for patch in sorted(domain.places.patches(list(named))):
        facets, _ = domain.facets(frozenset({patch}))
        yield _Entity(domain.dimension - 1, _names_of(patch, named), domain.numbers[facets])


def _interfaces(domain: ShapedDomain) -> Iterator[_Entity]:
    """Those that the mesh's own file has named."""
    if not domain.places.aliases:
        return
    share = inner_facets(domain)
    sides = share.labels[:, 1:]
    for pair in _on_any_rank(domain.comm, np.unique(sides, axis=0)):
        names = [
            name
            for name in domain.places.aliases
            for part in domain.places.interfaces([name])
            if part.near.intersection(pair) and part.far.intersection(pair)
        ]
        if names:
            yield _Entity(domain.dimension - 1, names, share.numbers[(sides == pair).all(axis=1)])


def _regions(domain: ShapedDomain) -> Iterator[_Entity]:
    """All are in the group `domain`, since programs drop or refuse cells that are in none."""
    cells, patches = domain.numbers[_upright(domain)], domain.cell_patches
    for (patch,) in _on_any_rank(domain.comm, np.unique(patches)[:, None]):
        names = [*_names_of(patch, domain.places.regions), DOMAIN]
        yield _Entity(domain.dimension, names, cells[patches == patch])


def _names_of(patch: int, named: Mapping[str, frozenset[int]]) -> list[str]:
    return [name for name, patches in named.items() if patch in patches]


def _on_any_rank(comm: MPI.Comm, rows: Indices) -> list[list[int]]:
    return np.unique(np.concatenate(comm.allgather(rows)), axis=0).tolist()


def _upright(domain: ShapedDomain) -> Indices:
    """The cells, each with a positive volume, which other programs ask for."""
    cells = domain.cells.copy()
    corners = domain.points[cells[:, : domain.dimension + 1]]
    is_mirrored = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    cells[is_mirrored, :3] = cells[is_mirrored, 2::-1]
    return cells


def _groups_and_entities(domain: ShapedDomain, entities: list[_Entity]) -> bytes:
    dimensions = {name: entity.dimension for entity in entities for name in entity.names}
    places = domain.places
    in_order = [*places.boundaries, *places.aliases, *places.regions, DOMAIN]
    tags = {name: tag for tag, name in enumerate(in_order, 1) if name in dimensions}
    lines = [f'{dimensions[name]} {tag} "{name}"\n' for name, tag in tags.items()]
    groups = f"$PhysicalNames\n{len(lines)}\n{''.join(lines)}$EndPhysicalNames\n"

    counts = np.bincount([entity.dimension for entity in entities], minlength=4)
    box = np.pad(domain.bounds, [(0, 0), (0, 3 - domain.dimension)]).ravel()
    records = [struct.pack("=4Q", *counts)]
    for number, entity in enumerate(entities, 1):
        own = [tags[name] for name in entity.names]
        records.append(struct.pack(f"=i6dQ{len(own)}iQ", number, *box, len(own), *own, 0))
    return groups.encode() + b"$Entities\n" + b"".join(records) + b"\n$EndEntities\n"


def _nodes(domain: ShapedDomain, entity: int) -> Iterator[Passage]:
    """All in one block. Each goes to one rank first, since several may have it."""
    comm, used = domain.comm, np.unique(domain.cells)
    largest = comm.allreduce(int(domain.numbers.max(initial=0)), op=max)
    route = Route(comm, Stretches.even(comm, largest + 1).owners(domain.numbers[used]))
    numbers, first = np.unique(route.send(domain.numbers[used]), return_index=True)
    points = route.send(domain.points[used])[first]
    count, dimension = comm.allreduce(len(numbers)), domain.dimension
    yield b"$Nodes\n" + struct.pack("=4Q", 1, count, 1, largest + 1)
    yield struct.pack("=3iQ", dimension, entity, 0, count)
    yield (numbers + 1).astype(np.uint64), _raw
    yield np.pad(points, [(0, 0), (0, 3 - dimension)]), _raw
    yield b"\n$EndNodes\n"


def _elements(comm: MPI.Comm, entities: list[_Entity]) -> Iterator[Passage]:
    shares = [Stretches(comm, len(entity.vertices)) for entity in entities]
    total, first = sum(share.size for share in shares), 1
    yield b"$Elements\n" + struct.pack("=4Q", len(entities), total, 1, total)
    for number, (entity, share) in enumerate(zip(entities, shares, strict=True), 1):
        kind = _TYPES[entity.dimension, entity.vertices.shape[1]]
        tags = first + np.arange(share.stretch.start, share.stretch.stop)
        yield struct.pack("=3iQ", entity.dimension, number, kind, share.size)
        yield np.column_stack([tags, entity.vertices + 1]).astype(np.uint64), _raw
        first += share.size
    yield b"\n$EndElements\n"


def _raw(rows: NDArray) -> bytes:
    return rows.tobytes()
