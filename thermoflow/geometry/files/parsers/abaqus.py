"""Input files of Abaqus and CalculiX: parts and their instances, sets, and surfaces."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from thermoflow.geometry.arrays import Indices, Points, find_rows, row_keys
from thermoflow.geometry.files.faults import FileFault, damaged, reading, unsupported
from thermoflow.geometry.files.parsers.abaqus_cards import Card, element_type, read_cards
from thermoflow.geometry.files.text_files import real_numbers, whole_numbers
from thermoflow.geometry.importing.contents import (
    LINE,
    CellKind,
    MeshContents,
    flat_kind,
    some_of,
)

# Each instance numbers its nodes and elements anew. A label here is its own number, plus this
# many times that of its instance.
_SPAN = 2**40
# Abaqus writes nine digits, and a translated instance loses some of them.
_WELD = 1e-7
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")
_FLAT = "write a flat input file from Abaqus/CAE, with every node and element listed"


def read_abaqus(path: Path) -> MeshContents:
    model, parts, placed = _Model(), dict[str, list[Card]](), set[str]()
    cards = iter(read_cards(path))
    for card in cards:
        with reading(card.place):
            if card.keyword == "part":
                parts[card.options["name"].lower()] = _until("end part", cards)
            elif card.keyword == "instance":
                if (part := card.options.get("part", "").lower()) not in parts:
                    raise unsupported("an Abaqus input file", "an instance of another file", _FLAT)
                model.add_instance(card, parts[part] + _until("end instance", cards))
                placed.add(part)
            else:
                model.read(card, 0)
    for name, part_cards in parts.items():
        if not placed:
            model.add_instance(Card("instance", {"name": name}, "", name), part_cards)
        elif name not in placed:
            model.notes.append(f"the part '{name}' has no instance, so it is left out")
    with reading("its list of nodes or elements"):
        return model.contents()


def _until(keyword: str, cards: Iterator[Card]) -> list[Card]:
    found: list[Card] = []
    for card in cards:
        if card.keyword == keyword:
            return found
        found.append(card)
    raise damaged(f"a *{keyword.title()} is missing")


class _Model:
    """The cards that have been read. Scope 0 is the assembly, and the others are its instances."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._scopes = {"": 0}
        self._nodes: list[tuple[Indices, Points]] = []
        self._elements: list[tuple[CellKind, Indices, Indices]] = []
        """Their kind, their labels, and the labels of their corners."""
        self._sets: dict[tuple[str, int, str], list[Indices]] = defaultdict(list)
        """The labels in each, by "nset" or "elset", scope, and name in lower case."""
        self._surfaces: list[tuple[str, Indices, str]] = []
        """A name, the labels of some elements, and which of their faces have it."""
        self._spellings: dict[str, str] = {}
        self._internal: set[str] = set()
        self._late: set[str] = set()

    def add_instance(self, instance: Card, cards: list[Card]) -> None:
        name, first = instance.options["name"], len(self._nodes)
        scope = self._scopes[name.lower()] = len(self._scopes)
        for card in cards:
            with reading(card.place):
                self.read(card, scope)
        self._spellings.setdefault(name.lower(), name)
        moves = [[float(word) for word in row] for row in instance.rows()]
        for _, points in self._nodes[first:]:
            for move in moves:  # A translation, and then a rotation about an axis from a to b.
                if len(move) == 7:
                    a, axis = np.array(move[:3]), np.subtract(move[3:6], move[:3])
                    turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * move[6], degrees=True)
                    points[:] = a + turn.apply(points - a)
                else:
                    points[:, : len(move)] += move

    def read(self, card: Card, scope: int) -> None:
        if card.keyword in _GENERATORS and card.data.strip():
            raise unsupported("an Abaqus input file", f"*{card.keyword.upper()}", _FLAT)
        if card.keyword == "node":
            self._add_nodes(card, scope)
        elif card.keyword == "element":
            self._add_elements(card, scope)
        elif card.keyword in ("nset", "elset"):
            self._add_set(card, scope)
        elif card.keyword == "surface":
            self._add_surface(card, scope)

    def _add_nodes(self, card: Card, scope: int) -> None:
        if card.options.get("system", "R").upper() != "R" or "<" in card.data:
            raise unsupported("an Abaqus input file", "nodes that are not plain x, y, z", _FLAT)
        rows = ([*row, "0", "0", "0"][:4] for row in card.rows())
        text = " ".join(word or "0" for row in rows for word in row)
        table = real_numbers(text.lower().replace("d", "e")).reshape(-1, 4)
        labels = table[:, 0].astype(np.int64) + scope * _SPAN
        self._nodes.append((labels, table[:, 1:].copy()))
        self._name("nset", card, scope, labels)

    def _add_elements(self, card: Card, scope: int) -> None:
        if (known := element_type(card.options["type"])) is None:
            self.notes.append(f"its elements of type {card.options['type']} are left out")
            self._name("elset", card, scope, np.zeros(0, dtype=np.int64))
            return
        kind, count = known
        if re.search(
            "[A-Za-z]", card.data
        ):  # An element of the assembly may name instances' nodes.
            words = (word for row in card.rows() for word in row)
            table = np.hstack([self._labels("nset", word, scope) for word in words])
        else:
            table = whole_numbers(card.data.replace(",", " ")) + scope * _SPAN
        table = table.reshape(-1, 1 + count)
        self._elements.append((kind, table[:, 0], table[:, 1:]))
        self._name("elset", card, scope, table[:, 0])

    def _add_set(self, card: Card, scope: int) -> None:
        kind, within = card.keyword, self._scopes[card.options.get("instance", "").lower()] or scope
        if "generate" in card.options:
            ranges = ([*map(int, row), 1] for row in card.rows())
            found = [np.arange(r[0], r[1] + 1, r[2] or 1) + within * _SPAN for r in ranges]
        elif kind == "nset" and "elset" in card.options:
            chosen = self._labels("elset", card.options["elset"], within)
            found = [nodes[np.isin(labels, chosen)].ravel() for _, labels, nodes in self._elements]
        elif re.search(r"[^\d,\s]", card.data):
            found = [
                self._labels(kind, word, within) for row in card.rows() for word in row if word
            ]
        else:
            found = [whole_numbers(card.data.replace(",", " ")) + within * _SPAN]
        self._name(kind, card, scope, np.concatenate([np.zeros(0, dtype=np.int64), *found]))

    def _add_surface(self, card: Card, scope: int) -> None:
        name, kind = card.options["name"], card.options.get("type", "element").lower()
        name = self._spellings.setdefault(name.lower(), name)
        if "combine" in card.options or kind not in ("element", "node"):
            self.notes.append(f"the surface '{name}' lists no faces or nodes, so it is left out")
            return
        for word, *face in card.rows():
            if kind == "node":
                if ("nset", scope, name.lower()) not in self._sets:
                    self._late.add(name)
                self._sets["nset", scope, name.lower()].append(self._labels("nset", word, scope))
            else:
                self._surfaces.append((name, self._labels("elset", word, scope), "".join(face)))

    def _name(self, kind: str, card: Card, scope: int, labels: Indices) -> None:
        if name := card.options.get(kind):
            self._sets[kind, scope, name.lower()].append(labels)
            name = self._spellings.setdefault(name.lower(), name)
            if "internal" in card.options:
                self._internal.add(name)

    def _labels(self, kind: str, word: str, scope: int) -> Indices:
        """Those that a number or a set's name stands for. Either may follow an instance's name."""
        word = word.lower()
        if word.isdigit():
            return np.array([int(word) + scope * _SPAN])
        if (kind, scope, word) in self._sets:
            return np.concatenate(self._sets[kind, scope, word])
        instance, _, rest = word.partition(".")
        if rest and instance in self._scopes:
            return self._labels(kind, rest, self._scopes[instance])
        raise damaged(f"it uses the set '{word}', which it does not define")

    def contents(self) -> MeshContents:
        if not self._nodes or not self._elements:
            raise FileFault(
                "it has no *Node or no *Element of Abaqus; give the file that has the mesh"
            )
        labels, points = (np.concatenate(parts) for parts in zip(*self._nodes, strict=True))
        contents = MeshContents(points, notes=self.notes, weld=_WELD, late_names=self._late)
        by_kind = defaultdict(list)
        for kind, elements, nodes in self._elements:
            corners = find_rows(nodes.reshape(-1, 1), labels[:, None]).reshape(nodes.shape)
            corners = _ends(corners, points) if kind == LINE else corners[:, : kind.corners]
            by_kind[kind].append(np.column_stack([elements, corners]))
        cells = {kind: np.concatenate(tables) for kind, tables in by_kind.items()}
        cells = {
            kind: table[np.argsort(table[:, 0])] for kind, table in cells.items() if len(table)
        }
        for kind, table in cells.items():
            block = contents.add(kind, table[:, 1:])
            block.sets = {name: _rows(table, members) for name, members in self._named("elset")}
            if len(self._scopes) > 2 and kind.dimension == max(k.dimension for k in cells):
                for name, scope in list(self._scopes.items())[1:]:
                    rows = np.flatnonzero(table[:, 0] // _SPAN == scope)
                    block.sets.setdefault(self._spellings[name], rows)
        for name, members in self._named("nset"):
            if name not in self._internal:
                contents.node_sets[name] = np.flatnonzero(np.isin(labels, members))
        contents.hidden = self._internal
        self._add_faces(contents, cells)
        return contents

    def _named(self, wanted: str) -> Iterator[tuple[str, Indices]]:
        """Sets of one name in several instances are one set."""
        joined: dict[str, list[Indices]] = defaultdict(list)
        for (kind, _, name), parts in self._sets.items():
            if kind == wanted:
                joined[self._spellings[name]] += parts
        return ((name, np.concatenate(parts)) for name, parts in joined.items())

    def _add_faces(self, contents: MeshContents, cells: dict[CellKind, Indices]) -> None:
        dimension, joined = contents.dimension, defaultdict(list)
        for name, members, face in self._surfaces:
            joined[name, face.upper()].append(members)
        contents.late_names |= {name for name, _ in joined} - {*contents.names(dimension - 1)}
        for (name, face), parts in joined.items():
            for kind, table in cells.items():
                if not len(corners := table[_rows(table, np.concatenate(parts)), 1:]):
                    continue
                if numbered := re.fullmatch(r"[SE](\d)", face):
                    side = kind.faces[int(numbered[1]) - 1]
                    contents.add(flat_kind(len(side)), corners[:, side], [name])
                elif face or kind.dimension < dimension:  # One side of a shell is the shell.
                    contents.add(kind, corners, [name])
                else:
                    for side in kind.faces:
                        contents.add(flat_kind(len(side)), _free(corners[:, side], cells), [name])
        named = {
            name for block in contents.blocks for name, rows in block.sets.items() if len(rows)
        }
        if empty := {name for name, _ in joined} - named:
            contents.notes.append(f"surfaces with no faces are left out: {some_of(sorted(empty))}")


def _rows(table: Indices, labels: Indices) -> Indices:
    """Those of a table, which is sorted by the labels in its first column, that have some."""
    rows = np.searchsorted(table[:, 0], labels).clip(max=len(table) - 1)
    return rows[table[rows, 0] == labels]


def _ends(nodes: Indices, points: Points) -> Indices:
    """Of lines. Abaqus lists a third node between the ends, and other programs after them."""
    lengths = np.linalg.norm(points[nodes[:, 1:]] - points[nodes[:, :1]], axis=2)
    return np.column_stack([nodes[:, 0], nodes[np.arange(len(nodes)), 1 + lengths.argmax(axis=1)]])


def _free(faces: Indices, cells: dict[CellKind, Indices]) -> Indices:
    """Those of some faces that only one cell has."""
    dimension = max(kind.dimension for kind in cells)
    everyone = [
        table[:, 1:][:, side]
        for kind, table in cells.items()
        for side in kind.faces
        if kind.dimension == dimension and len(side) == faces.shape[1]
    ]
    keys = row_keys(np.sort(np.concatenate([faces, *everyone]), axis=1))
    own, others = keys[: len(faces)], np.sort(keys[len(faces) :])
    return faces[np.searchsorted(others, own, "right") - np.searchsorted(others, own) == 1]
