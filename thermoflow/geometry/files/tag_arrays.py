"""Groups that a file keeps as an array of numbers over its cells."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from thermoflow.core.errors import suggest
from thermoflow.geometry.files.faults import FileFault
from thermoflow.geometry.importing.contents import MeshContents, rows_by_value, some_of

MOST_GROUPS = 1000
# The arrays that formats and programs keep their groups in, the most telling first.
_KNOWN = ("gmsh:physical", "cell_tags", r".*(:ref|:tag|:index|EntityIds|FaceID)")
_ANY = "(?!gmsh:|vtk).*"
_LIKELY = re.compile(
    r"(?i)tag|mark|label|group|physical|bound|patch|region|domain|face|entity|zone"
)


def name_by_tags(
    contents: MeshContents,
    arrays: Mapping[str, Sequence[np.ndarray]],
    choice: str | None,
    names: Mapping[tuple[int, int], Sequence[str]],
) -> None:
    """Give each block a set for each value of one array, which has a part for each block.

    A set is called by its value, unless `names` lists some for that value and dimension.
    """
    usable = {name: parts for name, parts in arrays.items() if _may_be_tags(name, parts)}
    if choice is not None and choice not in usable:
        raise FileFault(
            f"mesh.tag_array: its cells have no array '{choice}' of a few whole numbers; "
            f"{suggest(choice, usable)}"
        )
    integral = [name for name, parts in usable.items() if parts[0].dtype.kind in "iu"]
    ranked = [
        name for pattern in (*_KNOWN, _ANY) for name in integral if re.fullmatch(pattern, name)
    ]
    if contents.is_surface:  # A number for each triangle would pass for as many boundaries.
        ranked = [name for name in ranked if _LIKELY.search(name) or _repeats(usable[name])]
    ranked += [name for name in usable if name not in integral]
    if (chosen := choice or next(iter(ranked), None)) is None:
        return
    for block, values in zip(contents.blocks, usable[chosen], strict=True):
        for value, rows in rows_by_value(values.ravel().astype(np.int64)).items():
            for name in names.get((value, block.kind.dimension), [str(value)]):
                block.sets[name] = np.append(block.sets.get(name, rows[:0]), rows)
                if chosen not in integral:
                    contents.late_names.add(name)
    others = [
        name
        for name in dict.fromkeys(ranked)
        if name != chosen and _parts_facets(contents, usable[name], usable[chosen])
    ]
    if others and not choice:
        contents.notes.append(
            f"its groups are the values of '{chosen}', and those of {some_of(others)} are left "
            "out; choose with mesh.tag_array"
        )


def _may_be_tags(name: str, parts: Sequence[np.ndarray]) -> bool:
    if not parts or any(part.size != len(part) or part.dtype.kind not in "iuf" for part in parts):
        return False
    values = np.unique(np.concatenate([part.ravel() for part in parts]))
    whole = np.isfinite(values).all() and (values == values.round()).all()
    is_real = parts[0].dtype.kind == "f"
    return len(values) < MOST_GROUPS and bool(whole and (not is_real or _LIKELY.search(name)))


def _repeats(parts: Sequence[np.ndarray]) -> bool:
    values = np.concatenate([part.ravel() for part in parts])
    return len(np.unique(values)) < len(values)


def _parts_facets(
    contents: MeshContents, parts: Sequence[np.ndarray], chosen: Sequence[np.ndarray]
) -> bool:
    """Whether an array groups the facets more finely than the chosen one, but not singly."""
    dimension = 2 if contents.is_surface else contents.dimension - 1
    pairs = [
        np.column_stack([first.ravel(), second.ravel()])
        for block, first, second in zip(contents.blocks, chosen, parts, strict=True)
        if block.kind.dimension == dimension
    ]
    values = np.concatenate([np.zeros((0, 2)), *pairs])
    return len(np.unique(values[:, 0])) < len(np.unique(values, axis=0)) < len(values)
