"""Meshes as Gmsh, VTK and meshio write them, and the account of what a file held."""

import gzip
import shutil

import gmsh
import meshio
import numpy as np
import pytest
import vtk
from mesh_writers import (
    NUMBERS,
    VTK_TYPES,
    abaqus_text,
    fluent_bytes,
    make_box,
    measures,
    stl_text,
    su2_text,
    write_exodus,
    write_openfoam,
    write_xdmf,
)
from support import load_case, thermoflow
from vtk.util.numpy_support import numpy_to_vtk

from thermoflow.core.errors import InputError
from thermoflow.geometry.meshing import mesher
from thermoflow.geometry.sources import build_arrays

BARE = "time = { end = 1, step = 1 }\nscalars.c = { diffusivity = 1 }\n"
BOX, MIXED = make_box((3, 2, 2), 1, "simplices"), make_box((3, 2, 2), 4)
SIDES = ("inlet", "outlet", "wall")
MESHIO_TYPES = {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron"}
# A duct of 2 x 1 x 1, with bricks in its first half, and tetrahedra and pyramids in the other.
DUCT = """
Point(1) = {0, 0, 0, 0.6};
Extrude {0, 1, 0} { Point{1}; Layers{2}; }
Extrude {0, 0, 1} { Curve{1}; Layers{2}; Recombine; }
a[] = Extrude {1, 0, 0} { Surface{5}; Layers{2}; Recombine; };
b[] = Extrude {1, 0, 0} { Surface{a[0]}; };
Physical Surface("inlet") = {5}; Physical Surface("outlet") = {b[0]};
Physical Surface("wall") = {a[{2:5}], b[{2:5}]}; Physical Volume("fluid") = {a[1], b[1]};
"""
DUCT_SIZES = {"inlet": 1, "outlet": 1, "wall": 8, "fluid": 2, "": 2}
CHANNEL = """
Point(1) = {0, 0, 0, 0.5}; Point(2) = {3, 0, 0, 0.5};
Point(3) = {3, 1, 0, 0.5}; Point(4) = {0, 1, 0, 0.5};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1}; Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Physical Curve("ends") = {2, 4}; Physical Surface("fluid") = {1};
"""


def mesh_of(path, *overrides, using=()):
    """`using` are names that the case integrates over."""
    used = [f"quantities.q{k}={{integrand=1, on='{name}'}}" for k, name in enumerate(using)]
    return build_arrays(load_case(BARE, f"mesh={{file='{path}'}}", *used, *overrides))


def sizes_of(arrays, names):
    found = measures(arrays)
    return {name: found.get(name) for name in names}


def write(path, text):
    path.write_text(text)
    return path


def saved_by_gmsh(script, path, dimension=3, prepare=None, **options):
    with mesher.session(), mesher.silence():
        gmsh.open(str(write(path.with_suffix(".geo"), script)))
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        if dimension:
            gmsh.model.mesh.generate(dimension)
        if prepare:
            prepare()
        gmsh.write(str(path))
    return path


def vtk_grid(box, cells, dimension=3, **arrays):
    grid, points = vtk.vtkUnstructuredGrid(), vtk.vtkPoints()
    points.SetData(numpy_to_vtk(box.points, deep=True))
    grid.SetPoints(points)
    for cell in cells:
        grid.InsertNextCell(VTK_TYPES[dimension, len(cell)], len(cell), cell)
    for name, values in arrays.items():
        (array := numpy_to_vtk(np.array(values), deep=True)).SetName(name)
        grid.GetCellData().AddArray(array)
    return grid


def vtk_surface(box, names):
    faces = [(nodes, NUMBERS[name]) for name in names for nodes, *_ in box.patches()[name]]
    cells, numbers = zip(*faces, strict=True)
    surface = vtk.vtkGeometryFilter()
    arrays = {"GlobalElementID": range(len(cells)), "ModelFaceID": numbers}
    surface.SetInputData(vtk_grid(box, cells, 2, **arrays))
    surface.Update()
    return surface.GetOutput()


def saved_by_vtk(data, path, **settings):
    writers = {".vtu": vtk.vtkXMLUnstructuredGridWriter, ".vtp": vtk.vtkXMLPolyDataWriter}
    writers |= {".vtm": vtk.vtkXMLMultiBlockDataWriter, ".vtk": vtk.vtkDataSetWriter}
    writer = writers[path.suffix]()
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    for name, value in settings.items():
        getattr(writer, f"Set{name}")(value)
    path.parent.mkdir(exist_ok=True)
    assert writer.Write()
    return path


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        (".msh", {}),
        (".msh", {"MshFileVersion": 2.2, "Binary": 1, "ElementOrder": 2}),
        (".inp", {"SaveGroupsOfNodes": 1}),
        (".su2", {}),
        (".cgns", {}),
        (".med", {}),
    ],
    ids=str,
)
def test_bricks_and_pyramids_from_gmsh_keep_their_names(tmp_path, suffix, options):
    arrays = mesh_of(saved_by_gmsh(DUCT, tmp_path / f"duct{suffix}", **options))
    expected = {n: size for n, size in DUCT_SIZES.items() if (n, suffix) != ("fluid", ".su2")}
    assert sizes_of(arrays, expected) == pytest.approx(expected)
    assert "unnamed" not in arrays.boundaries
    (note,) = arrays.notes
    assert "8 hexahedra" in note and "4 pyramids" in note


@pytest.mark.parametrize(
    ("suffix", "options", "inlet"),
    [
        (".vtk", {"Binary": 1}, "1"),
        (".unv", {}, "inlet"),
        (".inp", {"ElementOrder": 2}, "inlet"),
        (".mesh", {"SaveElementTagType": 2}, "1"),
        *[(".bdf", {"BdfFieldFormat": form, "SaveElementTagType": 2}, "1") for form in range(3)],
    ],
    ids=str,
)
def test_tetrahedra_from_gmsh(tmp_path, suffix, options, inlet):
    script = DUCT.replace("Recombine;", "")
    arrays = mesh_of(saved_by_gmsh(script, tmp_path / f"duct{suffix}", **options))
    assert sizes_of(arrays, [inlet, ""]) == pytest.approx({inlet: 1, "": 2})
    assert arrays.notes == []


def test_a_gmsh_mesh_in_partitions_packed_or_in_utf16(tmp_path):
    path = saved_by_gmsh(DUCT, tmp_path / "a.msh", prepare=lambda: gmsh.model.mesh.partition(3))
    (wide := tmp_path / "wide.msh").write_text(path.read_text(), "utf-16", newline="\r\n")
    (packed := tmp_path / "packed.msh.gz").write_bytes(gzip.compress(path.read_bytes()))
    for file in (path, wide, packed):
        arrays = mesh_of(file)
        assert measures(arrays) == pytest.approx(DUCT_SIZES) and len(arrays.notes) == 1


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf", ".exo", ".inp", ".msh", ".mesh"])
def test_mixed_cells_from_meshio_conform(tmp_path, suffix):
    box = make_box((3, 2, 2), 5, "bricks") if suffix in (".inp", ".msh") else MIXED
    blocks = {kind: [c for c in box.cells if len(c) == n] for n, kind in MESHIO_TYPES.items()}
    mesh = meshio.Mesh(box.points, {kind: cells for kind, cells in blocks.items() if cells})
    mesh.write(path := tmp_path / f"box{suffix}", "ansys" if suffix == ".msh" else None)
    found = measures(mesh_of(path))
    assert found[""] == pytest.approx(box.expected[""])
    assert found["unnamed"] == pytest.approx(sum(box.expected[name] for name in SIDES))


def test_a_brick_that_stands_for_a_wedge_and_one_with_a_straight_corner(tmp_path):
    square = [[0, 0], [1, 0], [1, 1], [0, 1]]
    points = np.array([[*corner, z] for z in (0.0, 1.0) for corner in square])
    wedge = meshio.Mesh(points, {"hexahedron": [[0, 1, 2, 2, 4, 5, 6, 6]]})
    wedge.write(tmp_path / "wedge.vtu")
    assert measures(mesh_of(tmp_path / "wedge.vtu"))[""] == pytest.approx(0.5)
    points[[0, 4], :2] = 0.5
    meshio.Mesh(points, {"hexahedron": [range(8)]}).write(tmp_path / "flat.vtu")
    with pytest.raises(InputError, match="1 cells are too flat or too warped to be cut"):
        mesh_of(tmp_path / "flat.vtu")


def test_polyhedra_with_hanging_nodes(tmp_path):
    """A cube of 2 x 2 x 2 bricks, whose four at the inlet are joined into one cell."""
    box = make_box((2, 2, 2), 2, "bricks")
    faces, slab = box.faces(), [k for k, cell in enumerate(box.cells) if box.in_core(cell)]
    cells = np.unique([slab[0] if k in slab else k for k in range(8)], return_inverse=True)[1]
    faces = [(nodes, [cells[k] for k, _ in users]) for nodes, users in faces]
    faces = sorted((f for f in faces if len(set(f[1])) == len(f[1])), key=lambda f: -len(f[1]))
    inner = sum(len(users) == 2 for _, users in faces)
    lists = {
        "points": [f"({x} {y} {z})" for x, y, z in box.points],
        "faces": [f"4({' '.join(map(str, nodes))})" for nodes, _ in faces],
        "owner": [users[0] for _, users in faces],
        "neighbour": [users[1] for _, users in faces[:inner]],
        "boundary": [f"all {{ type wall; nFaces {len(faces) - inner}; startFace {inner}; }}"],
    }
    for name, rows in lists.items():
        write(tmp_path / name, f"{len(rows)}\n(\n" + "\n".join(map(str, rows)) + "\n)\n")
    arrays = mesh_of(tmp_path)
    area = sum(box.expected[name] for name in SIDES)
    assert measures(arrays) == pytest.approx({"all": area, "": box.expected[""]})
    assert "1 polyhedra" in arrays.notes[0]


def test_vtk_files_in_pieces_and_in_blocks(tmp_path):
    halves = [[c for c in MIXED.cells if MIXED.in_core(c) == core] for core in (True, False)]
    grids = [vtk_grid(MIXED, cells) for cells in halves]
    (label := vtk.vtkStringArray()).SetName("made by")
    label.InsertNextValue("a mesher")
    grids[0].GetFieldData().AddArray(label)
    files = [saved_by_vtk(g, tmp_path / f"{k}.vtu", DataMode=0) for k, g in enumerate(grids)]
    first, second = (file.read_text() for file in files)
    piece = second[second.index("<Piece") : second.index("</UnstructuredGrid>")]
    write(
        tmp_path / "both.vtu", first.replace("</UnstructuredGrid>", piece + "</UnstructuredGrid>")
    )
    saved_by_vtk(grids[1], files[1], CompressorType=2)  # LZ4
    listing = '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
    listing += '<Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    text = f'<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>{listing}</PUnstructuredGrid>'
    write(tmp_path / "both.pvtu", text + "</VTKFile>")
    area = sum(MIXED.expected[name] for name in SIDES)
    for name in ("both.vtu", "both.pvtu"):
        found = measures(mesh_of(tmp_path / name))
        assert found == pytest.approx({"unnamed": area, "": MIXED.expected[""]})

    blocks = vtk.vtkMultiBlockDataSet()
    parts = {"core": grids[0], "rest": grids[1]}
    parts |= {name: vtk_surface(MIXED, [name]) for name in SIDES}
    for index, (name, part) in enumerate(parts.items()):
        blocks.SetBlock(index, part)
        blocks.GetMetaData(index).Set(blocks.NAME(), name)
    arrays = mesh_of(saved_by_vtk(blocks, tmp_path / "all.vtm"))
    assert sizes_of(arrays, MIXED.expected) == pytest.approx(MIXED.expected)

    write(tmp_path / "short.vtu", first[: len(first) // 2])
    with pytest.raises(InputError, match=r"short\.vtu: it is damaged or cut short"):
        mesh_of(tmp_path / "short.vtu")
    files[1].unlink()
    with pytest.raises(InputError, match=r"both\.pvtu: .*1\.vtu"):
        mesh_of(tmp_path / "both.pvtu")


def test_a_folder_from_simvascular(tmp_path):
    mesh = saved_by_vtk(vtk_grid(BOX, BOX.cells), tmp_path / "mesh-complete.mesh.vtu")
    exterior = saved_by_vtk(vtk_surface(BOX, SIDES), tmp_path / "mesh-complete.exterior.vtp")
    numbered = {str(NUMBERS[name]): BOX.expected[name] for name in SIDES}
    assert sizes_of(mesh_of(mesh), numbered) == pytest.approx(numbered)
    for name in SIDES:
        saved_by_vtk(vtk_surface(BOX, [name]), tmp_path / "mesh-surfaces" / f"{name}.vtp")
    expected = {name: BOX.expected[name] for name in (*SIDES, "")}
    assert measures(mesh_of(mesh)) == measures(mesh_of(tmp_path)) == pytest.approx(expected)
    assert measures(mesh_of(exterior, "mesh.spacing=0.4")) == pytest.approx(expected)

    other = make_box((3, 2, 2), 9, "simplices")
    saved_by_vtk(vtk_surface(other, ["outlet"]), tmp_path / "mesh-surfaces" / "stent.vtp")
    assert mesh_of(tmp_path).notes == ["surfaces that are not on it are left out: 'stent.vtp'"]


def test_tags_in_files_that_the_case_names(tmp_path):
    (tmp_path / "tags").mkdir()
    write_xdmf(MIXED, path := tmp_path / "box.xdmf", facet_file=tmp_path / "tags" / "f.xdmf")
    assert list(mesh_of(path).boundaries) == ["unnamed"]
    arrays = mesh_of(path, f"mesh.tags={tmp_path}/tags/f.xdmf")
    assert measures(arrays)["3"] == pytest.approx(MIXED.expected["wall"])
    write_xdmf(BOX, tmp_path / "tags" / "other.xdmf")
    with pytest.raises(InputError, match=r"mesh\.tags: other\.xdmf .*not on this mesh"):
        mesh_of(path, f"mesh.tags={tmp_path}/tags/other.xdmf")


def test_of_two_arrays_the_one_left_out_is_told(tmp_path):
    faces = [(nodes, NUMBERS[name]) for name in SIDES for nodes, *_ in BOX.patches()[name]]
    cells, numbers = zip(*faces, strict=True)
    zeros = np.zeros(len(BOX.cells), dtype=int)
    arrays = {"rank": [zeros, np.zeros_like(numbers)], "marker": [zeros, np.array(numbers, float)]}
    mesh = meshio.Mesh(BOX.points, [("tetra", BOX.cells), ("triangle", cells)], cell_data=arrays)
    mesh.write(path := tmp_path / "box.vtu")
    assert "those of 'marker' are left out; choose with mesh.tag_array" in mesh_of(path).notes[0]
    chosen = mesh_of(path, "mesh.tag_array=marker")
    assert measures(chosen)["3"] == pytest.approx(BOX.expected["wall"]) and not chosen.notes
    with pytest.raises(InputError, match=r"mesh\.tag_array: .*did you mean 'marker'"):
        mesh_of(path, "mesh.tag_array=markers")


def test_abaqus_instances_are_moved_turned_and_joined(tmp_path):
    """The second is turned about an edge of the outlet, so that it ends where the first does."""
    box = make_box((2, 1, 1), 3, "bricks")
    length, width, _ = box.size
    text = abaqus_text(box, [])
    second = f"*Instance, name=Back, part=Duct\n0, 0, 0\n{length}, {width / 2}, 0, "
    second += f"{length}, {width / 2}, 1, 180.\n*End Instance\n"
    text = text.replace("*End Assembly", second + "*End Assembly\n*Part, name=Spare\n*End Part")
    write(tmp_path / "body.inp", text)
    arrays = mesh_of(write(tmp_path / "job.inp", "*Heading\n*INCLUDE, input=body.inp\n"))
    volume = box.expected[""]
    expected = {"": 2 * volume, "Back": volume, "core": 2 * box.expected["core"], "outlet": None}
    assert sizes_of(arrays, expected) == pytest.approx(expected)
    assert arrays.points.max(axis=0)[0] == pytest.approx(2 * length)
    assert "the part 'spare' has no instance, so it is left out" in arrays.notes
    assert arrays.interfaces == {"outlet": ["Back", "Duct-1"]}


@pytest.mark.parametrize("names", [SIDES, ["wall"]])
@pytest.mark.parametrize("counts", [(3, 2, 2), (3, 3, 3), (3, 2)])
def test_sets_of_nodes_do_not_take_the_corners_of_their_neighbours(tmp_path, counts, names):
    box = make_box(counts, 7, "simplices")
    text = abaqus_text(box).partition("*Elset")[0]
    for name in names:
        nodes = {node + 1 for face, *_ in box.patches()[name] for node in face}
        text += f"*Nset, nset={name}\n{', '.join(map(str, nodes))}\n"
    arrays = mesh_of(write(tmp_path / "box.inp", text + "*Nset, nset=probe\n1\n"))
    assert sizes_of(arrays, names) == pytest.approx({name: box.expected[name] for name in names})
    assert arrays.notes == ["sets of nodes that span no facet are left out: 'probe'"]


@pytest.mark.parametrize("box", [BOX, MIXED])
def test_vtk_agrees_on_the_sides_of_exodus(tmp_path, box):
    """It checks the table that our writer and our parser could both have wrong."""
    reader = vtk.vtkExodusIIReader()
    write_exodus(box, path := tmp_path / "box.exo")
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for name in SIDES:
        reader.SetSideSetArrayStatus(name, 1)
    reader.Update()
    sides, areas = reader.GetOutput().GetBlock(4), {}
    for index, name in enumerate(SIDES):
        (total := vtk.vtkIntegrateAttributes()).SetInputData(sides.GetBlock(index))
        total.Update()
        areas[name] = total.GetOutput().GetCellData().GetArray("Area").GetValue(0)
    assert sizes_of(mesh_of(path), SIDES) == pytest.approx(areas)


@pytest.mark.parametrize(("axes", "note"), [([0, 2], "x-z plane"), ([1, 2], "y-z plane")])
def test_a_flat_mesh_may_lie_in_any_coordinate_plane(tmp_path, axes, note):
    box = make_box((3, 2), 1, "simplices")
    points = np.full((len(box.points), 3), 0.25)
    points[:, axes] = box.points
    for suffix in (".vtu", ".stl"):
        meshio.write_points_cells(path := tmp_path / f"a{suffix}", points, {"triangle": box.cells})
        arrays = mesh_of(path)
        assert arrays.points.max(axis=0) == pytest.approx(box.size) and note in arrays.notes[0]
    rectangle = f"Rectangle(1) = {{0, 0, 0, 0.01, 0.004}}; Rotate {{{{1, {axes[0]}, {axes[0]}}}, "
    rectangle += f"{{0, 0, 0}}, {'2 * Pi / 3' if axes[0] else 'Pi / 2'}}} {{ Surface{{1}}; }}"
    path = saved_by_gmsh(f'SetFactory("OpenCASCADE"); {rectangle}\n', tmp_path / "a.brep", 0)
    arrays = mesh_of(path, "mesh.spacing=0.002")
    assert arrays.points.max(axis=0) == pytest.approx([0.01, 0.004]) and note in arrays.notes[0]


@pytest.mark.parametrize("suffix", [".step", ".iges"])
def test_the_unit_of_a_solid_is_told_and_can_be_chosen(tmp_path, suffix):
    shape = (
        "Box(1) = {0, 0, 0, 2, 1, 1};" if suffix == ".step" else "Rectangle(1) = {0, 0, 0, 2, 1};"
    )
    path = saved_by_gmsh(f'SetFactory("OpenCASCADE"); {shape}\n', tmp_path / f"a{suffix}", 0)
    assert mesh_of(path, "mesh.spacing=1").notes == []
    in_metres = path.read_text().replace(".MILLI.,.METRE.", "$,.METRE.")
    write(path, in_metres.replace("2,2HMM,", "6, 1HM,"))
    as_before = mesh_of(path, "mesh.spacing=1000")
    assert as_before.extent == pytest.approx(2000)
    assert "unit is m, and its lengths were turned into mm" in as_before.notes[0]
    chosen = mesh_of(path, "mesh.unit=cm", "mesh.spacing=100")
    assert chosen.extent == pytest.approx(200) and not chosen.notes
    assert len(chosen.cells) == len(as_before.cells)
    case = write(
        tmp_path / "a.toml", f"{BARE}mesh = {{ file = 'a{suffix}', unit = 'm', spacing = 1 }}"
    )
    assert "the file is in m; it is read in m" in thermoflow("check", case)


@pytest.mark.parametrize(
    "ending",
    [
        "Mesh 2; RefineMesh;",
        "Mesh.ScalingFactor = 0.001; Mesh 2;",
        "Point(5) = {4, 0, 0, 0.5}; Line(5) = {2, 5}; Line(6) = {5, 3};"
        "Curve Loop(2) = {5, 6, -2}; Plane Surface(2) = {2}; Mesh 2;",
    ],
)
def test_a_script_gives_the_mesh_that_gmsh_saves(tmp_path, ending):
    saved = mesh_of(saved_by_gmsh(f"{CHANNEL}{ending}\n", tmp_path / "a.msh", dimension=0))
    scripts = [f"{CHANNEL}{ending}\n"]
    if "Refine" not in ending:
        scripts.append(scripts[0].replace("Mesh 2;", ""))
    for script in scripts:
        made = mesh_of(write(tmp_path / "a.geo", script))
        assert len(made.cells) == len(saved.cells)
        assert measures(made) == pytest.approx(measures(saved), rel=1e-12)
        assert len(made.notes) == ("Refine" not in ending)
        finer = mesh_of(tmp_path / "a.geo", "mesh.refinement=2")
        assert len(finer.cells) == pytest.approx(4 * len(made.cells), rel=0.25)


def test_gmsh_gives_its_reason_when_it_cannot_mesh(tmp_path):
    crossed = CHANNEL.replace("{3, 1, 0", "{-1, 0.7, 0").replace("{0, 1, 0", "{2, 1.3, 0")
    with pytest.raises(InputError, match=r"Gmsh (cannot mesh|leaves).*(intersect|recover)"):
        mesh_of(write(tmp_path / "a.geo", crossed))


def test_what_a_file_holds_beyond_its_mesh_is_told(tmp_path):
    script = DUCT.replace("Recombine;", "") + 'Physical Curve("edge") = {1};\n'
    notes = mesh_of(saved_by_gmsh(script, tmp_path / "a.msh")).notes
    assert notes == ["sets of lines are no boundaries, and are left out: 'edge'"]
    medit = saved_by_gmsh(CHANNEL, tmp_path / "a.mesh", 2).read_text()
    write(tmp_path / "a.mesh", medit.replace("End", "Ridges\n1\n1\nEnd"))
    assert any("meshio warns" in n and "Ridges" in n for n in mesh_of(tmp_path / "a.mesh").notes)


def test_parts_that_touch_without_sharing_their_facets_are_told(tmp_path):
    """A square beside two smaller ones, so that a node hangs on its side."""
    points = [[0, 0], [2, 0], [2, 2], [0, 2], [3, 0], [3, 1], [2, 1], [3, 2]]
    cells = {"quad": [[0, 1, 2, 3], [1, 4, 5, 6], [6, 5, 7, 2]]}
    meshio.write_points_cells(tmp_path / "a.xdmf", np.array(points, float), cells)
    assert "it has a slit near (2, " in mesh_of(tmp_path / "a.xdmf").notes[0]


def test_a_sound_file_that_cannot_be_used_is_not_called_damaged(tmp_path):
    adapted = fluent_bytes(BOX) + b"(58 (1 1 2 3)(2 2 3))\n"
    for name, data, cause in [
        ("a.msh", adapted, "a Fluent mesh with hanging nodes"),
        ("a.inp", b"*Node\n1, 0, 0\n*NGEN\n1, 9\n", r"Abaqus input file with \*NGEN"),
        ("b.inp", b"*Include, input=nodes.inp\n", r"includes 'nodes\.inp', which is missing"),
        ("a.xml", b"<svg/>", "an XML file with <svg>"),
        ("a.sldprt", b"solid", "a CAD model.*as STEP"),
        ("a.dat", b"ZONE\nZONE\n", "a Tecplot file with several zones"),
    ]:
        (tmp_path / name).write_bytes(data)
        with pytest.raises(InputError, match=cause) as caught:
            mesh_of(tmp_path / name)
        assert "damaged" not in str(caught.value).rpartition(name)[2]
    write_openfoam(BOX, tmp_path / "polyMesh")
    shutil.move(tmp_path / "polyMesh" / "owner", tmp_path)
    with pytest.raises(InputError, match="OpenFOAM's file 'owner' is missing"):
        mesh_of(tmp_path / "polyMesh")


def test_a_case_keeps_the_numbers_of_su2s_markers(tmp_path):
    path = write(tmp_path / "box.su2", su2_text(BOX))
    assert list(mesh_of(path).boundaries) == list(SIDES)
    arrays = mesh_of(path, using=["3", "0"])
    assert sizes_of(arrays, "30") == pytest.approx(
        {"3": BOX.expected["wall"], "0": BOX.expected[""]}
    )
    assert arrays.notes == []
    # The second marker was 2, and the file's own third is called that now.
    write(path, su2_text(BOX).replace("TAG= wall", "TAG= 2"))
    assert "'2' means other facets" in mesh_of(path, using=["2"]).notes[0]


def test_a_case_keeps_unnamed_where_a_file_has_names_now(tmp_path):
    path = write(tmp_path / "box.inp", abaqus_text(BOX))
    port, wall = BOX.expected["inlet"], BOX.expected["wall"]
    arrays = mesh_of(path, "mesh.boundaries.inlet=x == 0", using=["inlet", "unnamed"])
    expected = {"inlet": port, "unnamed": wall + port}
    assert sizes_of(arrays, expected) == pytest.approx(expected) and arrays.notes == []
    # A case that has the file's own names means by it whatever those leave.
    write(path, abaqus_text(BOX).partition("*Surface, type=ELEMENT, name=wall")[0])
    assert measures(mesh_of(path, using=["outlet", "unnamed"]))["unnamed"] == pytest.approx(wall)


def test_a_case_keeps_wall_unless_a_solid_has_that_name(tmp_path):
    area = sum(BOX.expected[name] for name in SIDES)
    path, coarse = tmp_path / "box.stl", "mesh.spacing=0.5"
    write(path, stl_text(BOX, dict.fromkeys(SIDES, "duct")))
    assert list(mesh_of(path, coarse).boundaries) == ["wall"]
    write(path, stl_text(BOX, {"wall": "sides"}))
    arrays = mesh_of(path, coarse, using=["wall"])
    assert measures(arrays)["wall"] == pytest.approx(area) and arrays.notes == []
    write(path, stl_text(BOX))
    arrays = mesh_of(path, coarse, using=["wall"])
    assert measures(arrays)["wall"] == pytest.approx(BOX.expected["wall"])
    assert "'wall' means other facets" in arrays.notes[0]
    assert mesh_of(path, coarse, using=SIDES).notes == []


def test_the_cells_follow_a_border_that_is_no_edge_of_the_shape(tmp_path):
    box = make_box((3, 2, 2), 1, "simplices")
    patches = box.patches()
    band = [face for face in patches["wall"] if box.in_core(face[0])]
    rest = [face for faces in patches.values() for face in faces if face not in band]
    box.patches = lambda: {"band": band, "rest": rest}
    arrays = mesh_of(write(tmp_path / "a.stl", stl_text(box)), "mesh.spacing=0.23", using=["band"])
    assert measures(arrays)["band"] == pytest.approx(2 * sum(box.size[1:]) * box.slab, rel=0.005)


def test_a_region_with_a_boundarys_name_has_another(tmp_path):
    script = CHANNEL.replace('"ends"', "1").replace('Surface("fluid")', "Surface(1)")
    path = write(tmp_path / "a.geo", script)
    arrays = mesh_of(path, using=["region_1"])
    assert sizes_of(arrays, ["1", "region_1"]) == pytest.approx({"1": 2, "region_1": 3})
    assert arrays.notes == []
    assert "for the region, write 'region_1'" in mesh_of(path, using=["1"]).notes[0]
