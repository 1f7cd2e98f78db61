"""A box of mixed cells, and writers of it in each format, after the formats' descriptions."""

import gzip
import itertools
import math
from collections import defaultdict
from dataclasses import dataclass

import h5py
import netCDF4
import numpy as np
from hypothesis import strategies as st

from thermoflow.geometry.arrays import area_vectors

# The nodes of sides 1, 2, ... counted from 1, by the dimension and the number of corners.
FLAT_SIDES = {(2, 3): "12 23 31", (2, 4): "12 23 34 41"}
ABAQUS_SIDES = FLAT_SIDES | {
    (3, 4): "123 142 243 341",
    (3, 5): "1234 152 253 354 451",
    (3, 6): "123 465 1254 2365 3146",
    (3, 8): "1234 5876 1562 2673 3784 4851",
}
EXODUS_SIDES = FLAT_SIDES | {
    (3, 4): "124 234 143 132",
    (3, 5): "125 235 345 415 1432",
    (3, 6): "1254 2365 1463 132 456",
    (3, 8): "1265 2376 3487 1584 1432 5678",
}
VTK_TYPES = {(1, 2): 3, (2, 3): 5, (2, 4): 9, (3, 4): 10, (3, 5): 14, (3, 6): 13, (3, 8): 12}
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


@dataclass
class Box:
    """`inlet` is its side at x = 0, `outlet` the opposite one, and `core` its first slab."""

    points: np.ndarray
    cells: list
    size: tuple
    slab: float

    @property
    def dimension(self):
        return len(self.size)

    @property
    def expected(self):
        """The sizes of its places, in closed form."""
        volume = math.prod(self.size)
        port = volume / self.size[0]
        wall = sum(2 * volume / length for length in self.size[1:])
        return {"inlet": port, "outlet": port, "wall": wall, "core": port * self.slab, "": volume}

    def in_core(self, cell):
        return self.points[list(cell), 0].mean() < self.slab

    def sides(self, cell, table=ABAQUS_SIDES):
        words = table[self.dimension, len(cell)].split()
        return [tuple(cell[int(digit) - 1] for digit in word) for word in words]

    def faces(self, table=ABAQUS_SIDES):
        """For each face: its nodes, and each cell that has it with the number of that side."""
        found = {}
        for index, cell in enumerate(self.cells):
            for number, side in enumerate(self.sides(cell, table), start=1):
                found.setdefault(frozenset(side), (side, []))[1].append((index, number))
        return list(found.values())

    def patches(self, table=ABAQUS_SIDES):
        """The faces of each boundary, as their nodes, their cell and the number of its side."""
        found = {"inlet": [], "outlet": [], "wall": []}
        for nodes, users in self.faces(table):
            x = self.points[list(nodes), 0]
            if len(users) == 1:
                name = (
                    "inlet" if (x == 0).all() else "outlet" if (x == self.size[0]).all() else "wall"
                )
                found[name].append((nodes, *users[0]))
        return found


def make_box(counts, seed=0, style="mixed"):
    """Its lines are uneven and its nodes shuffled. `style` is "mixed", "simplices" or "bricks"."""
    random, dimension = np.random.default_rng(seed), len(counts)
    lines = [np.append(0, random.integers(2, 9, count).cumsum() / 8) for count in counts]
    shape = [count + 1 for count in counts]
    points = list(itertools.product(*lines))
    columns, cells = random.random(counts[:2]) < 0.4, []
    for low in itertools.product(*map(range, counts)):

        def node(*offset, low=low):
            return int(np.ravel_multi_index(np.add(low, offset), shape))

        levels = [()] if dimension == 2 else [(0,), (1,)]
        brick = [node(*corner, *level) for level in levels for corner in SQUARE]
        if style == "simplices":
            for order in itertools.permutations(np.eye(dimension, dtype=int)):
                cells.append([node(*step) for step in np.cumsum([0 * order[0], *order], axis=0)])
        elif style == "mixed" and columns[low[:2]]:
            for half in ((0, 1, 2), (0, 2, 3)):
                cells.append([brick[k + 4 * level] for level in range(len(levels)) for k in half])
        elif style == "mixed" and dimension == 3 and random.random() < 0.4:
            points.append(np.mean([points[k] for k in brick], axis=0))
            for word in ABAQUS_SIDES[3, 8].split():
                cells.append([*(brick[int(digit) - 1] for digit in word), len(points) - 1])
        else:
            cells.append(brick)
    order = random.permutation(len(points))
    numbers = np.argsort(order).tolist()
    cells = sorted((tuple(numbers[k] for k in cell) for cell in cells), key=len)
    return Box(np.array(points)[order], cells, tuple(line[-1] for line in lines), lines[0][1])


def boxes(dimensions=(2, 3), styles=("mixed", "simplices", "bricks")):
    counts = st.sampled_from(dimensions).flatmap(lambda n: st.tuples(*[st.integers(1, 3)] * n))
    return st.builds(make_box, counts, st.integers(0, 10**6), st.sampled_from(styles))


def measures(arrays):
    """The size of each boundary and region of a mesh, and under "" its own."""
    corners = arrays.points[arrays.cells]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    volumes /= math.factorial(corners.shape[2])
    areas = np.linalg.norm(area_vectors(arrays.points[arrays.facets]), axis=1)
    found = {name: areas[mask].sum() for name, mask in arrays.boundaries.items()}
    return (
        found | {n: volumes[mask].sum() for n, mask in arrays.regions.items()} | {"": volumes.sum()}
    )


def words(values, gap=" "):
    return gap.join(map(str, values))


def su2_text(box, numbered=True, points_first=False):
    def rows(items):
        return [f"{words(item)}{f' {k}' * numbered}" for k, item in enumerate(items)]

    cells = [(VTK_TYPES[box.dimension, len(cell)], *cell) for cell in box.cells]
    cells = [f"NELEM= {len(cells)}", *rows(cells)]
    points = ["% Points", f"NPOIN={len(box.points)}", *rows(box.points)]
    lines = [f"NDIME= {box.dimension}", *(points + cells if points_first else cells + points)]
    lines.append("NMARK= 3")
    for name, faces in box.patches().items():
        lines += [f"MARKER_TAG= {name}", f"MARKER_ELEMS= {len(faces)}"]
        lines += [words((VTK_TYPES[box.dimension - 1, len(f)], *f), "\t") for f, *_ in faces]
    return "\n".join(lines) + "\n"


def abaqus_text(box, placement=None, first=1):
    """With a placement, it is a part whose one instance has those lines of data."""
    lines = ["*Node", *(words((k + first, *point), ", ") for k, point in enumerate(box.points))]
    for size, group in itertools.groupby(enumerate(box.cells), key=lambda item: len(item[1])):
        lines.append(f"*ELEMENT, TYPE={'C3D' if box.dimension == 3 else 'CPE'}{size}")
        for k, cell in group:  # Long rows go on in the next line.
            row = [k + first, *(node + first for node in cell)]
            lines.append(words(row[:5], ", ") + f",\n{words(row[5:], ', ')}" * (size > 4))
    core = [k + first for k, cell in enumerate(box.cells) if box.in_core(cell)]
    lines += ["** The first slab", "*Elset, elset=core", words(core, ", ")]
    within = ""
    if placement is not None:
        lines = ["*Part, name=Duct", *lines, "*End Part", "*Assembly, name=Assembly"]
        lines += ["*Instance, name=Duct-1, part=DUCT", *placement, "*End Instance"]
        within = ", instance=duct-1"
    for name, faces in box.patches().items():
        sides = defaultdict(list)
        for _, cell, number in faces:
            sides[number].append(cell + first)
        for number, cells in sides.items():
            lines += [
                f"*Elset, elset=_{name}_S{number}, internal{within}",
                words(cells, ", ") + ",",
            ]
        lines += [f"*Surface, type=ELEMENT, name={name}"]
        lines += [f"_{name.upper()}_S{number}, S{number}" for number in sides]
    return "\n".join(["*Heading", "A duct", *lines, *["*End Assembly"] * bool(within)]) + "\n"


def core_first(box):
    """Each cell's number in a file whose zones are ranges, and how many the core has."""
    outside = [not box.in_core(cell) for cell in box.cells]
    return np.argsort(np.argsort(outside, kind="stable")), outside.count(False)


def fluent_bytes(box, binary=False):
    numbers, core = core_first(box)

    def section(index, head, rows, kind):
        head = words(f"{value:x}" for value in head)
        if binary:
            body = np.concatenate(rows).astype(kind).tobytes()
            return b"(%d (%b)(%b)\nEnd of Binary Section %d)" % (
                index + 3000, head.encode(), body, index + 3000,
            )  # fmt: skip
        style = "{:x}" if kind == "<i4" else "{:.17e}"
        body = "\n".join(words(map(style.format, row)) for row in rows)
        return f"({index} ({head})\n(\n{body}\n))".encode()

    inner = [(nodes, [cell for cell, _ in users]) for nodes, users in box.faces() if len(users) > 1]
    zones = {name: [(f, [cell]) for f, cell, _ in faces] for name, faces in box.patches().items()}
    zones = {"inside": inner} | zones if inner else zones
    total, count = sum(map(len, zones.values())), len(box.cells)
    text = f'(0 "A (10 (duct")\n(2 {box.dimension})\n(37 ((limits (13 (1 2 3)))))\n'
    text += f"(10 (0 1 {len(box.points):x} 0))(12 (0 1 {count:x} 0))(13 (0 1 {total:x} 0))\n"
    text += f"(12 (a 1 {core:x} 1 0))\n(39 (10 fluid core 1)())\n"
    parts = [
        text.encode(),
        section(10, (1, 1, len(box.points), 1, box.dimension), box.points, "<f8"),
    ]
    last = 0
    for zone, (name, faces) in enumerate(zones.items(), start=20):
        shapes = {len(nodes) for nodes, _ in faces}
        shape = shapes.pop() if len(shapes) == 1 else 0
        rows = [
            [*[len(nodes)] * (not shape), *np.add(nodes, 1), *[*(numbers[cells] + 1), 0][:2]]
            for nodes, cells in faces
        ]
        head = zone, last + 1, (last := last + len(faces)), 2 if name == "inside" else 3, shape
        parts += [section(13, head, rows, "<i4"), f"(45 ({zone} wall {name})())".encode()]
    return b"\n".join(parts) + b"\n"


def write_openfoam(box, folder, binary=False, packed=False, wide=False, cyclic=False):
    label = "<i8" if wide else "<i4"

    def listing(values, kind):
        if binary:
            return b"\n%d\n(%b)" % (len(values), np.array(values, kind).tobytes())
        if len(values) > 1 and kind == label and len(set(values)) == 1:
            return b"%d{%d}" % (len(values), values[0])
        rows = (f"({words(value)})" if np.ndim(value) else str(value) for value in values)
        return f"{len(values)}\n(\n{words(rows, chr(10))}\n)".encode()

    def write(name, body, kind="labelList"):
        head = "/* A (banner) of 3 lines */\nFoamFile\n{\n"
        head += f'format {"binary" if binary else "ascii"};\narch "LSB;label={64 if wide else 32};'
        head += f'scalar=64";\nclass {kind};\nobject {name};\n}}\n// * * * //\n\n'
        data = head.encode() + body + b"\n\n// *** //\n"
        (folder / f"{name}{'.gz' * packed}").write_bytes(gzip.compress(data) if packed else data)

    folder.mkdir(parents=True)
    inner = [
        (nodes, *(cell for cell, _ in users)) for nodes, users in box.faces() if len(users) > 1
    ]
    faces, entries = [face[:2] for face in inner], []
    for name, patch in box.patches().items():
        twin = {"inlet": "outlet", "outlet": "inlet"}.get(name) if cyclic else None
        kind = f"cyclic; neighbourPatch {twin}" if twin else "wall; inGroups 1(wall)"
        entries.append(
            f"{name}\n{{\ntype {kind};\nnFaces {len(patch)};\nstartFace {len(faces)};\n}}"
        )
        faces += [face[:2] for face in patch]
    corners = [nodes for nodes, _ in faces]
    if binary:
        starts = np.cumsum([0, *map(len, corners)])
        write(
            "faces", listing(starts, label) + listing(np.hstack(corners), label), "faceCompactList"
        )
    else:
        rows = "\n".join(f"{len(nodes)}({words(nodes)})" for nodes in corners)
        write("faces", f"{len(faces)}\n(\n{rows}\n)".encode(), "faceList")
    write("points", listing(box.points, "<f8"), "vectorField")
    write("owner", listing([owner for _, owner in faces], label))
    write("neighbour", listing([face[2] for face in inner], label))
    write("boundary", f"3\n(\n{words(entries, chr(10))}\n)".encode(), "polyBoundaryMesh")
    core = listing([k for k, cell in enumerate(box.cells) if box.in_core(cell)], label)
    write("cellZones", b"1\n(\ncore\n{\ntype cellZone;\ncellLabels List<label> %b;\n}\n)" % core)


def write_exodus(box, path, form="NETCDF3_64BIT_OFFSET", shells=False):
    """With `shells`, a 2D mesh is written as Cubit does, with its edges as sides 3 on."""
    types = {(2, 3): "TRI3", (2, 4): "SHELL4" if shells else "QUAD4", (3, 4): "TETRA"}
    types |= {(3, 5): "PYRAMID5", (3, 6): "WEDGE", (3, 8): "HEX8"}
    types[2, 3] = "TRISHELL3" if shells else "TRI3"
    blocks = defaultdict(list)
    for index, cell in enumerate(box.cells):
        blocks[len(cell), box.in_core(cell)].append(index)
    numbers = np.argsort(np.concatenate(list(blocks.values()))) + 1
    with netCDF4.Dataset(path, "w", format=form) as file:

        def put(name, values, *axes, kind="i4"):
            for axis, size in zip(axes, np.shape(values), strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, size)
            variable = file.createVariable(name, kind, axes)
            variable[:] = values
            return variable

        def put_family(family, axis, names):
            put(f"{family}_prop1", 10 + np.arange(len(names)), axis).setncattr("name", "ID")
            put(f"{family}_status", np.ones(len(names)), axis)
            letters = np.array(names, "S33").view("S1").reshape(-1, 33)
            put(f"{family}_names", letters, axis, "len_name", kind="S1")

        file.setncatts({"version": np.float32(5.1), "api_version": np.float32(5.1), "title": "box"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        sizes = {"num_dim": box.dimension, "num_elem": len(box.cells), "time_step": None}
        for axis, size in sizes.items():
            file.createDimension(axis, size)
        file.createVariable("time_whole", "f8", ["time_step"])
        for axis, values in zip("xyz", box.points.T, strict=False):
            put(f"coord{axis}", values, "num_nodes", kind="f8")
        put_family("eb", "num_el_blk", ["core" if in_core else "rest" for _, in_core in blocks])
        for k, ((size, _), members) in enumerate(blocks.items(), start=1):
            nodes = np.array([box.cells[index] for index in members]) + 1
            variable = put(f"connect{k}", nodes, f"num_el_in_blk{k}", f"num_nod_per_el{k}")
            variable.elem_type = types[box.dimension, size]
        patches, skipped = box.patches(EXODUS_SIDES), 2 * (shells and box.dimension == 2)
        put_family("ss", "num_side_sets", list(patches))
        for k, faces in enumerate(patches.values(), start=1):
            put(f"elem_ss{k}", [numbers[cell] for _, cell, _ in faces], f"num_side_ss{k}")
            put(f"side_ss{k}", [side + skipped for *_, side in faces], f"num_side_ss{k}")


NUMBERS = {"inlet": 1, "outlet": 2, "wall": 3}


def dolfin_texts(box, style="sorted"):
    """The mesh and its facets' markers: by sorted facets, by facets as "met", or by "cells"."""
    kind = {2: "triangle", 3: "tetrahedron"}[box.dimension]
    lines = [f'<mesh celltype="{kind}" dim="{box.dimension}"><vertices size="{len(box.points)}">']
    for index, point in enumerate(box.points):
        keys = words(f'{axis}="{value}"' for axis, value in zip("xyz", point, strict=False))
        lines.append(f'<vertex index="{index}" {keys}/>')
    lines.append(f'</vertices><cells size="{len(box.cells)}">')
    for index, cell in enumerate(box.cells):
        keys = words(f'v{k}="{node}"' for k, node in enumerate(cell))
        lines.append(f'<{kind} index="{index}" {keys}/>')
    tags = {tuple(sorted(f)): NUMBERS[n] for n, faces in box.patches().items() for f, *_ in faces}
    facets = [
        (index, k, tuple(node for node in sorted(cell) if node != lacking))
        for index, cell in enumerate(box.cells)
        for k, lacking in enumerate(sorted(cell))
    ]
    if style == "cells":
        holder = "mesh_value_collection"
        rows = [
            f'<value cell_index="{index}" local_entity="{k}" value="{tags.get(facet, 0)}"/>'
            for index, k, facet in facets
        ]
    else:
        holder, order = "mesh_function", list(dict.fromkeys(facet for *_, facet in facets))
        order = sorted(order) if style == "sorted" else order
        rows = [f'<entity index="{k}" value="{tags.get(f, 0)}"/>' for k, f in enumerate(order)]
    markers = f'<{holder} type="uint" dim="{box.dimension - 1}">{words(rows)}</{holder}>'
    return [f"<dolfin>{body}</dolfin>" for body in (words(lines) + "</cells></mesh>", markers)]


def write_xdmf(box, path, heavy=False, facet_file=None):
    """The facets are a second grid, or the one grid of a file of their own."""
    mixed = {(1, 2): (2, 2), (2, 3): (4,), (2, 4): (5,), (3, 4): (6,)}
    mixed |= {(3, 5): (7,), (3, 6): (8,), (3, 8): (9,)}
    plain = {(1, 2): "PolyLine", (2, 3): "Triangle", (2, 4): "Quadrilateral", (3, 4): "Tetrahedron"}
    plain |= {(3, 5): "Pyramid", (3, 6): "Wedge", (3, 8): "Hexahedron"}

    def item(values):
        values = np.array(values)
        style = "Int" if values.dtype.kind == "i" else "Float"
        keys, text = (
            f'Dimensions="{words(values.shape)}" NumberType="{style}"',
            words(values.ravel()),
        )
        if heavy:
            with h5py.File(path.with_suffix(".h5"), "a") as file:
                text = f"{path.stem}.h5:{file.create_dataset(str(len(file)), data=values).name}"
        return f'<DataItem {keys} Format="{"HDF" if heavy else "XML"}">{text}</DataItem>'

    def grid(dimension, cells, tags, geometry):
        kind, rows = plain[dimension, len(cells[0])], cells
        if len(set(map(len, cells))) > 1:
            kind, rows = (
                "Mixed",
                [n for cell in cells for n in (*mixed[dimension, len(cell)], *cell)],
            )
        topology = f'<Topology TopologyType="{kind}">{item(rows)}</Topology>'
        attribute = f'<Attribute Name="f" Center="Cell">{item(tags)}</Attribute>'
        return f'<Grid Name="grid">{geometry}{topology}{attribute}</Grid>'

    def write(file, grids):
        head = '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude">'
        file.write_text(f"{head}<Domain>{grids}</Domain></Xdmf>")

    geometry = f'<Geometry GeometryType="{"XYZ"[: box.dimension]}">{item(box.points)}</Geometry>'
    mesh = grid(box.dimension, box.cells, [7 + box.in_core(cell) for cell in box.cells], geometry)
    faces = [(f, NUMBERS[name]) for name, patch in box.patches().items() for f, *_ in patch]
    borrowed = '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
    facets = grid(
        box.dimension - 1, *zip(*faces, strict=True), geometry if facet_file else borrowed
    )
    write(path, mesh if facet_file else mesh + facets)
    if facet_file:
        write(facet_file, facets)


def stl_text(box, names=None):
    """A solid for each boundary of a box of tetrahedra, which `names` may rename."""
    lines = []
    for name, faces in box.patches().items():
        lines.append(f"solid {(names or {}).get(name, name)}")
        for nodes, *_ in faces:
            corners = (f"  vertex {words(box.points[node])}" for node in nodes)
            lines += ["facet normal 0 0 0", " outer loop", *corners, " endloop", "endfacet"]
        lines.append("endsolid")
    return "\n".join(lines) + "\n"
