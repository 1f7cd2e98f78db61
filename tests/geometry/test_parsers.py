"""Our own parsers, on random boxes whose sizes are known: whole, however saved, and cut short."""

import gzip

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from mesh_writers import (
    NUMBERS,
    abaqus_text,
    boxes,
    dolfin_texts,
    fluent_bytes,
    measures,
    stl_text,
    su2_text,
    write_exodus,
    write_openfoam,
    write_xdmf,
)

from thermoflow.core.errors import InputError
from thermoflow.geometry.arrays import area_vectors
from thermoflow.geometry.files.formats import read_contents
from thermoflow.geometry.importing.assembly import assemble

SEEDED = settings(derandomize=True, deadline=None, max_examples=25, database=None)
SWITCH = st.booleans()
SAVED = st.tuples(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.sampled_from(["\n", "\r\n", "\r"])
)
NUMBERED = {name: str(number) for name, number in NUMBERS.items()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Makes a new folder for each example."""
    return lambda: tmp_path_factory.mktemp("mesh")


def save(path, text, saved):
    encoding, ending = saved
    path.write_text(text, encoding, newline=ending)
    return path


def check(path, box, names=None, without=()):
    """The file's mesh, which must have the box's sizes, and no notes but that cells were cut."""
    arrays = assemble(read_contents(path, [], None)).arrays
    expected = {
        (names or {}).get(n, n): size for n, size in box.expected.items() if n not in without
    }
    found = measures(arrays)
    assert {name: found.get(name) for name in expected} == pytest.approx(expected, rel=1e-12)
    # A face that two cells had cut differently would be a boundary with no name.
    assert sum(arrays.boundaries.values()).all()
    assert [note for note in arrays.notes if " cut " not in note] == []
    return arrays


@SEEDED
@given(boxes(), SAVED, SWITCH, SWITCH)
def test_su2(folder, box, saved, numbered, points_first):
    path = save(folder() / "box.su2", su2_text(box, numbered, points_first), saved)
    check(path, box, without=["core"])


@SEEDED
@given(boxes(), SAVED, st.integers(1, 10**6), st.sampled_from([None, [], ["3., -1., 0."]]))
def test_abaqus(folder, box, saved, first, placement):
    arrays = check(save(folder() / "box.inp", abaqus_text(box, placement, first), saved), box)
    assert arrays.points.min(axis=0)[:2] == pytest.approx([3, -1] if placement else [0, 0])


@SEEDED
@given(boxes(), SWITCH, SWITCH)
def test_fluent(folder, box, binary, packed):
    data = fluent_bytes(box, binary)
    path = folder() / ("box.cas.gz" if packed else "box.msh")
    path.write_bytes(gzip.compress(data) if packed else data)
    check(path, box)


@SEEDED
@given(boxes([3]), SWITCH, SWITCH, SWITCH, st.sampled_from(["", "constant/polyMesh", "box.foam"]))
def test_openfoam(folder, box, binary, packed, wide, place):
    case = folder()
    write_openfoam(box, case / "constant" / "polyMesh", binary, packed, wide)
    check(case / place, box)


@SEEDED
@given(boxes(), st.sampled_from(["NETCDF3_64BIT_OFFSET", "NETCDF4"]), SWITCH)
def test_exodus(folder, box, form, shells):
    write_exodus(box, path := folder() / "box.e", form, shells)
    check(path, box)


@SEEDED
@given(boxes(styles=["simplices"]), st.sampled_from(["sorted", "met", "cells"]), SWITCH)
def test_dolfin(folder, box, style, packed):
    assume(style != "met" or len(box.cells) > 6)  # A few inner facets may not tell the order.
    case = folder()
    paths = [case / f"{name}.xml{'.gz' * packed}" for name in ("a", "a_facet_region")]
    for path, text in zip(paths, dolfin_texts(box, style), strict=True):
        path.write_bytes(gzip.compress(text.encode()) if packed else text.encode())
    check(paths[0], box, NUMBERED, without=["core"])


@SEEDED
@given(boxes(), SWITCH, SWITCH)
def test_xdmf(folder, box, heavy, apart):
    path = folder() / "box.xdmf"
    write_xdmf(box, path, heavy, path.with_name("mf.xdmf") if apart else None)
    check(path, box, NUMBERED | {"core": "8"})


@SEEDED
@given(boxes([3], ["simplices"]), SAVED)
def test_stl(folder, box, saved):
    text = stl_text(box, {"inlet": "Einlaß 1"})
    contents = read_contents(save(folder() / "box.STL", text, saved), [], None)
    areas = {
        name: abs(area_vectors(contents.points[block.corners])).sum()
        for block in contents.blocks
        for name in block.sets
    }
    expected = {"Einlaß 1": "inlet", "outlet": "outlet", "wall": "wall"}
    assert areas == pytest.approx({name: box.expected[key] for name, key in expected.items()})


def written(box, folder, form):
    """The path to read, and a file that it needs."""
    path = folder / f"box.{form.split()[0]}"
    if form.startswith("foam"):
        write_openfoam(box, folder / "polyMesh", binary="binary" in form)
        return folder, folder / "polyMesh" / form.split()[1]
    if form == "exo":
        write_exodus(box, path)
    elif form == "xdmf":
        write_xdmf(box, path)
    elif form.startswith("msh"):
        path.write_bytes(fluent_bytes(box, "binary" in form))
    else:
        texts = {"su2": su2_text(box), "inp": abaqus_text(box, []), "xml": dolfin_texts(box)[0]}
        path.write_text(texts[form])
    return path, path


FORMS = ["su2", "inp", "xml", "exo", "xdmf", "msh", "msh binary"]
FORMS += ["foam points", "foam faces", "foam owner binary", "foam faces binary", "foam boundary"]


@pytest.mark.parametrize("form", FORMS)
@SEEDED
@given(box=boxes([3], ["simplices"]), share=st.integers(15, 60))
def test_a_file_that_is_cut_short_is_called_damaged(folder, form, box, share):
    path, file = written(box, folder(), form)
    data = file.read_bytes()
    cut = data[: len(data) * share // 100]
    # An Abaqus file states no counts, but each part has an end.
    file.write_bytes(data[: data.index(b"*End Part") * share // 70] if form == "inp" else cut)
    with pytest.raises(ValueError, match="damaged or cut short"):
        assemble(read_contents(path, [], None))


@pytest.mark.parametrize("form", [form for form in FORMS if form != "exo"])
@SEEDED
@given(box=boxes([3], ["simplices"]), place=st.integers(0, 10**6), byte=st.sampled_from(b"9-x(\n"))
def test_a_stray_character_gives_a_mesh_or_a_message(folder, form, box, place, byte):
    path, file = written(box, folder(), form)
    data = bytearray(file.read_bytes())
    data[place * 7919 % len(data)] = byte
    file.write_bytes(data)
    try:
        arrays = assemble(read_contents(path, [], None)).arrays
    except (ValueError, InputError) as error:
        cure = str(error).rpartition(";")[2]
        assert cure != str(error), "every message of ours ends with a cure"
    else:
        assert measures(arrays)[""] > 0
