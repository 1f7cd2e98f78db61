"""Frames in VTK's XML formats, in which each rank writes a file of its own."""

from pathlib import Path
from xml.sax.saxutils import quoteattr

import firedrake as fd

from thermoflow.core.arrays import Array
from thermoflow.core.files import look_again
from thermoflow.core.parallel import from_root, on_root, together
from thermoflow.elements.problem import ElementProblem
from thermoflow.geometry.domain import Domain
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.record.paraview.failures import explaining
from thermoflow.record.paraview.grid_fields import GridFields
from thermoflow.record.paraview.indexes import FrameIndex
from thermoflow.record.paraview.mesh_fields import MeshFields


class PvdMesh:
    """A mesh's frames, which Firedrake writes and lists."""

    def __init__(self, problem: ElementProblem, index: FrameIndex, shaped: Domain | None) -> None:
        self._comm, self._time, self._files = problem.comm, problem.case.time, index.files
        self.fields = MeshFields(problem, shaped)
        frames = from_root(self._comm, index.frames)
        self._count = len(frames)
        # Firedrake would hang if it failed to make the index, or if only some ranks saw one.
        on_root(self._comm, lambda: index.write(frames))
        look_again(index.path)
        together(self._comm, index.path.stat)
        degree = self.fields.degree
        self._file = fd.VTKFile(str(index.path), comm=self._comm, mode="a", target_degree=degree)

    def write(self, step: int) -> None:
        functions = self.fields()
        rank = f"_{self._comm.rank}" if self._comm.size > 1 else ""
        piece = self._files / f"fields_{self._count}{rank}.vtu"

        def write_piece() -> None:  # Firedrake has done communicating before it opens a file.
            with explaining(piece):
                self._file.write(*functions, time=self._time.at(step))
                _lower_version(piece)

        together(self._comm, write_piece)
        self._count += 1


class PvdGrid:
    """A grid's frames. Rank 0 lists the pieces of each, and the frames."""

    def __init__(self, problem: DiscreteProblem, index: FrameIndex) -> None:
        self._comm, self._time, self._index = problem.comm, problem.case.time, index
        self.fields = GridFields(problem)
        self._extents = self._comm.allgather(self.fields.own_extent)

    def write(self, step: int) -> None:
        comm, values = self._comm, self.fields()
        frame = self._index.files / f"fields_{step}.pvti"
        pieces = [frame.with_name(f"{frame.stem}_{rank}.vti") for rank in range(comm.size)]
        together(comm, lambda: _write_text(pieces[comm.rank], self._piece(values)))
        on_root(comm, lambda: _write_text(frame, self._list(pieces, list(values))))
        on_root(comm, lambda: self._index.add(self._time.at(step), frame))

    def _piece(self, values: dict[str, Array]) -> str:
        from vtkmodules.util.numpy_support import numpy_to_vtk  # VTK is slow to load.
        from vtkmodules.vtkCommonDataModel import vtkImageData
        from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

        image, writer = vtkImageData(), vtkXMLImageDataWriter()
        image.SetExtent(self.fields.own_extent)
        image.SetOrigin(self.fields.origin)
        image.SetSpacing(self.fields.spacing)
        for name, box in values.items():
            array = numpy_to_vtk(box, deep=True)
            array.SetName(name)
            image.GetCellData().AddArray(array)
        writer.SetInputData(image)
        writer.SetCompressorTypeToLZ4()
        writer.WriteToOutputStringOn()
        writer.Write()
        return writer.GetOutputString()

    def _list(self, pieces: list[Path], names: list[str]) -> str:
        whole = _words(self.fields.whole_extent)
        place = f'Origin="{_words(self.fields.origin)}" Spacing="{_words(self.fields.spacing)}"'
        lines = [
            f'<VTKFile type="PImageData">\n<PImageData WholeExtent="{whole}" {place}>\n<PCellData>',
            *(f'<PDataArray type="Float64" Name={quoteattr(name)}/>' for name in names),
            "</PCellData>",
            *(
                f'<Piece Extent="{_words(extent)}" Source="{piece.name}"/>'
                for extent, piece in zip(self._extents, pieces, strict=True)
            ),
            "</PImageData>\n</VTKFile>\n",
        ]
        return "\n".join(lines)


def _lower_version(piece: Path) -> None:
    """meshio refuses Firedrake's version 2.2. It differs from 1.0 only for curved hexahedra."""
    with piece.open("r+b") as file:
        head = file.read(200)
        file.seek(0)
        file.write(head.replace(b'version="2.2"', b'version="1.0"'))


def _write_text(path: Path, text: str) -> None:
    with explaining(path):
        path.write_text(text, encoding="utf-8")


def _words(numbers: list) -> str:
    return " ".join(map(str, numbers))
