"""The C of one pass over cells: gather, evaluate the formulas, scatter. See lanes.h."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from itertools import accumulate, count, product

import casadi as ca

from thermoflow.elements.forms.kernels.arithmetic import arithmetic

FLAGS = (
    # Sums are not reordered, and values that are no numbers stay so.
    *("-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-fvisibility=hidden", "-w"),
    *("-O2", "-fopenmp-simd", "-fno-tree-pre", "-fno-gcse"),
)
_KERNEL = """
{functions}
__attribute__((visibility("default")))
void kernel(long tiles, long batches, void *const *pointers)
{{
{before}
for (long tile = 0; tile < tiles; tile++) {{
{opening}
for (long batch = tile * batches; batch < (tile + 1) * batches; batch++)
for (int lane = 0; lane < BATCH; lane += LANES) {{
{within}
}}
{closing}
}}
{after}
}}
"""


@dataclass(frozen=True)
class Access:
    """How a pass reaches one of its arrays."""

    size: int
    """The number of components at a node."""
    tiling: int | None = None
    """Which of the pass's tilings has its nodes. Without one, all cells share one node."""


class PassSource:
    """A pass that adds up a function's outputs. Tiling 0 must be that of the vertices.

    It is given these pointers: for each tiling its slots and its starts; for each array that it
    reads or adds to, that array and the node of each row; and room for each of its `tables`.
    """

    def __init__(
        self,
        function: ca.Function,
        arities: Sequence[int],
        reads: Sequence[Access],
        writes: Sequence[Access],
    ) -> None:
        self._arities = arities
        self._lines: dict[str, list[str]] = defaultdict(list)
        self._pointers = count()
        self.tables: list[tuple[int, int]] = []
        """The tiling and the width of each."""
        for tiling in range(len(arities)):
            self._declare("const Slot", f"slots{tiling}")
            self._declare("const long", f"starts{tiling}")
            self._lines["opening"] += [
                f"const long first{tiling} = starts{tiling}[tile];",
                f"const long rows{tiling} = starts{tiling}[tile + 1] - first{tiling};",
            ]
        names = [f"in{k}" for k in range(len(reads))] + [f"out{k}" for k in range(len(writes))]
        for name in names:
            self._declare("double", f"{name}_array")
            self._declare("const int", f"{name}_nodes")
        inputs = self._read(dict(zip(names, reads, strict=False)))
        outputs, adding = self._write(dict(zip(names[len(reads) :], writes, strict=True)))
        uniform = {
            place for k, read in enumerate(reads) if read.tiling is None for place in inputs[k]
        }
        code = arithmetic(function, inputs, outputs, uniform)
        self._lines["functions"] += code.functions
        self._lines["before"] += code.once
        self._lines["within"] += [*code.in_each_cell, *adding]
        parts = ("functions", "before", "opening", "within", "closing", "after")
        self.text = _header() + _KERNEL.format(**{p: "\n".join(self._lines[p]) for p in parts})

    def _declare(self, kind: str, name: str) -> None:
        self._lines["before"].append(f"{kind} *restrict {name} = pointers[{next(self._pointers)}];")

    def _read(self, reads: Mapping[str, Access]) -> list[list[str]]:
        """Copy rows into tables and gather from those. It gives the C for each value in a cell."""
        places = {
            name: [f"all({name}_array[{k}])" for k in range(read.size)]
            for name, read in reads.items()
            if read.tiling is None
        }
        for table in self._tables_for(reads, least_width=4):
            places |= table.places
            self._lines["opening"] += table.over_rows("{entry} = {value};")
            self._lines["within"] += [table.declaration, table.over_nodes("gather")]
        return [places[name] for name in reads]

    def _write(self, writes: Mapping[str, Access]) -> tuple[list[list[str]], list[str]]:
        """The C for each result in a cell, and the lines that add those up."""
        places, adding, lines = {}, [], self._lines
        for name in (name for name, write in writes.items() if write.tiling is None):
            places[name] = [name]
            lines["before"].append(f"Lanes {name}, {name}_sum = all(0);")
            slots = f"slots0 + BATCH * {self._arities[0]} * batch + lane"
            adding.append(f"{name}_sum += only(occupied({slots}, rows0), {name});")
            lines["after"].append(f"*{name}_array += total({name}_sum);")
        for table in self._tables_for(writes, least_width=2):
            places |= table.places
            lines["within"] += [table.declaration, *table.zero_padding()]
            adding.append(table.over_nodes("scatter"))
            size = f"sizeof(double) * {table.width} * (rows{table.tiling} + 1)"
            lines["opening"].append(f"__builtin_memset({table.name}, 0, {size});")
            lines["closing"] += table.over_rows("{value} += {entry};")
        return [places[name] for name in writes], adding

    def _tables_for(self, accesses: Mapping[str, Access], least_width: int) -> Iterator["_Table"]:
        for tiling, arity in enumerate(self._arities):
            if sizes := {name: a.size for name, a in accesses.items() if a.tiling == tiling}:
                used = sum(sizes.values())
                width = least_width if used <= least_width else 4 * -(-used // 4)
                table = _Table(f"table{len(self.tables)}", tiling, arity, sizes, width)
                self.tables.append((tiling, width))
                self._declare("double", table.name)
                yield table


@dataclass(frozen=True)
class _Table:
    """The values of some arrays side by side, in a row for each node of a tile."""

    name: str
    tiling: int
    arity: int
    sizes: Mapping[str, int]
    width: int

    @property
    def declaration(self) -> str:
        return f"Lanes {self.name}_cell[{self.arity}][{self.width}];"

    @property
    def places(self) -> dict[str, list[str]]:
        """For each array, the C for its values in a cell, node by node."""
        return {
            name: [f"{self.name}_cell[{node}][{k}]" for node in range(self.arity) for k in columns]
            for name, columns in self._columns().items()
        }

    def zero_padding(self) -> list[str]:
        unused = product(range(self.arity), range(sum(self.sizes.values()), self.width))
        return [f"{self.name}_cell[{node}][{k}] = all(0);" for node, k in unused]

    def over_nodes(self, verb: str) -> str:
        slots = f"slots{self.tiling} + BATCH * ({self.arity} * batch + k) + lane"
        call = f"{verb}({self.name}_cell[k], {self.name}, {self.width}, {slots});"
        return f"UNROLLED for (int k = 0; k < {self.arity}; k++) {call}"

    def over_rows(self, statement: str) -> list[str]:
        """A loop that takes each `entry` of the table with its `value` in an array."""
        lines = [f"for (long row = 0; row < rows{self.tiling}; row++) {{"]
        for name, columns in self._columns().items():
            node = f"{len(columns)}L * {name}_nodes[first{self.tiling} + row]"
            for component, column in enumerate(columns):
                entry = f"{self.name}[{self.width} * row + {column}]"
                value = f"{name}_array[{node} + {component}]"
                lines.append(statement.format(entry=entry, value=value))
        return [*lines, "}"]

    def _columns(self) -> dict[str, range]:
        ends = accumulate(self.sizes.values())
        pairs = zip(self.sizes.items(), ends, strict=True)
        return {name: range(end - size, end) for (name, size), end in pairs}


@cache
def _header() -> str:
    return resources.files(__package__).joinpath("lanes.h").read_text(encoding="utf-8")
