"""A distributed mesh as a binary file in Gmsh's format 4.1, with its names as physical groups."""

import struct
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from thermoflow.case.checks.places import REST
from thermoflow.core.exchange import Route, Stretches
from thermoflow.geometry.arrays import Indices
from thermoflow.geometry.shaped.domain import ShapedDomain
from thermoflow.geometry.shaped.streams import Passage, Target, write_passages
from thermoflow.language.names import DOMAIN

# Gmsh's numbers for the kinds of element, by their dimension and their corners.
_TYPES = {(1, 2): 1, (2, 3): 2, (2, 4): 3, (3, 4): 4}
# A dimension, and a patch of that dimension. Each is one of Gmsh's entities, numbered patch + 1.
Entity = tuple[int, int]


def write_msh(domain: ShapedDomain, target: Target) -> None:
    """Collective. No rank holds more than its own part and one other."""
    top, blocks = domain.dimension, dict[Entity, Indices]()
    for patch in sorted(domain.places.patches(list(domain.places.boundaries))):
        blocks[top - 1, patch] = domain.facets(frozenset({patch}))[0]
    cells, patches = _upright(domain), domain.cell_patches
    for patch in sorted(set().union(*domain.comm.allgather(np.unique(patches).tolist()))):
        blocks[top, patch] = cells[patches == patch]
    passages = [
        b"$MeshFormat\n4.1 1 8\n" + struct.pack("=i", 1) + b"\n$EndMeshFormat\n",
        _groups_and_entities(domain, list(blocks)),
        *_nodes(domain, entity=list(blocks)[-1]),
        *_elements(domain, blocks),
    ]
    write_passages(domain.comm, target, passages)


def _upright(domain: ShapedDomain) -> Indices:
    """The cells, each with a positive volume, which other programs ask for."""
    cells = domain.cells.copy()
    corners = domain.points[cells[:, : domain.dimension + 1]]
    is_mirrored = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    cells[is_mirrored, :3] = cells[is_mirrored, 2::-1]
    return cells


def _groups_and_entities(domain: ShapedDomain, entities: list[Entity]) -> bytes:
    top, places = domain.dimension, domain.places
    # Programs drop or refuse cells that are in no group.
    regions = {**places.regions, DOMAIN: places.cell_patches | {REST}}
    groups = [
        (dimension, name, patches)
        for dimension, named in ((top - 1, places.boundaries), (top, regions))
        for name, patches in named.items()
    ]
    lines = [f'{dimension} {tag} "{name}"\n' for tag, (dimension, name, _) in enumerate(groups, 1)]
    names = f"$PhysicalNames\n{len(groups)}\n{''.join(lines)}$EndPhysicalNames\n"
    counts = np.bincount([dimension for dimension, _ in entities], minlength=4)
    box, records = np.pad(domain.bounds, [(0, 0), (0, 3 - top)]).ravel(), []
    for dimension, patch in entities:
        tags = [
            tag
            for tag, (own, _, patches) in enumerate(groups, 1)
            if own == dimension and patch in patches
        ]
        records.append(struct.pack(f"=i6dQ{len(tags)}iQ", patch + 1, *box, len(tags), *tags, 0))
    listed = struct.pack("=4Q", *counts) + b"".join(records)
    return names.encode() + b"$Entities\n" + listed + b"\n$EndEntities\n"


def _nodes(domain: ShapedDomain, entity: Entity) -> Iterator[Passage]:
    """All in one block. Each goes to one rank first, since several may have it."""
    comm, used = domain.comm, np.unique(domain.cells)
    largest = comm.allreduce(int(domain.numbers.max(initial=0)), op=max)
    route = Route(comm, Stretches.even(comm, largest + 1).owners(domain.numbers[used]))
    numbers, first = np.unique(route.send(domain.numbers[used]), return_index=True)
    points = route.send(domain.points[used])[first]
    count, (dimension, patch) = comm.allreduce(len(numbers)), entity
    yield b"$Nodes\n" + struct.pack("=4Q", 1, count, 1, largest + 1)
    yield struct.pack("=3iQ", dimension, patch + 1, 0, count)
    yield (numbers + 1).astype(np.uint64), _raw
    yield np.pad(points, [(0, 0), (0, 3 - dimension)]), _raw
    yield b"\n$EndNodes\n"


def _elements(domain: ShapedDomain, blocks: Mapping[Entity, Indices]) -> Iterator[Passage]:
    shares = {entity: Stretches(domain.comm, len(nodes)) for entity, nodes in blocks.items()}
    total, first = sum(share.size for share in shares.values()), 1
    yield b"$Elements\n" + struct.pack("=4Q", len(blocks), total, 1, total)
    for (dimension, patch), nodes in blocks.items():
        share, kind = shares[dimension, patch], _TYPES[dimension, nodes.shape[1]]
        tags = first + np.arange(share.stretch.start, share.stretch.stop)
        yield struct.pack("=3iQ", dimension, patch + 1, kind, share.size)
        yield np.column_stack([tags, domain.numbers[nodes] + 1]).astype(np.uint64), _raw
        first += share.size
    yield b"\n$EndElements\n"


def _raw(rows: NDArray) -> bytes:
    return rows.tobytes()
