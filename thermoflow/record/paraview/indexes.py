"""The files that list a run's frames with their times. Only rank 0 reads or changes them."""

import json
import re
from abc import ABC, abstractmethod
from pathlib import Path
from typing import NamedTuple

from thermoflow.core.errors import ThermoflowError
from thermoflow.store.folder import write_whole


class ListedFrame(NamedTuple):
    """A frame's time, and its file as a path from the index."""

    time: float
    file: str


class FrameIndex(ABC):
    """The file that ParaView opens as a series in time."""

    NAME: str

    def __init__(self, folder: Path) -> None:
        self.path = folder / self.NAME
        self.files = folder / "fields"
        """The folder of the frames."""

    def frames(self) -> list[ListedFrame]:
        return self._parse(self.path.read_text()) if self.path.exists() else []

    def write(self, frames: list[ListedFrame]) -> None:
        write_whole(self.path, self._text(frames))

    def add(self, time: float, file: Path) -> None:
        frame = ListedFrame(time, str(file.relative_to(self.path.parent)))
        self.write([*self.frames(), frame])

    def rewind(self, time: float) -> None:
        """Drop the frames from some time on. An index that has none left is removed."""
        if kept := [frame for frame in self.frames() if frame.time < time]:
            self.write(kept)
        else:
            self.path.unlink(missing_ok=True)

    @abstractmethod
    def _parse(self, text: str) -> list[ListedFrame]: ...

    @abstractmethod
    def _text(self, frames: list[ListedFrame]) -> str: ...


class PvdIndex(FrameIndex):
    """VTK's collection in XML. Firedrake appends to it too, and needs it to end just so."""

    NAME = "fields.pvd"

    def _parse(self, text: str) -> list[ListedFrame]:
        # Firedrake appends in place, so after a kill the text need not be whole.
        entries = re.findall(r'<DataSet timestep="([^"]+)" file="([^"]+)" />\n', text)
        return [ListedFrame(float(time), file) for time, file in entries]

    def _text(self, frames: list[ListedFrame]) -> str:
        entries = "".join(f'<DataSet timestep="{time}" file="{file}" />\n' for time, file in frames)
        return (
            '<?xml version="1.0" ?>\n'
            '<VTKFile type="Collection" version="0.1" byte_order="LittleEndian">\n'
            f"<Collection>\n{entries}</Collection>\n</VTKFile>\n"
        )


class SeriesIndex(FrameIndex):
    """ParaView's series of files in JSON. Its name tells ParaView which reader to take."""

    NAME = "fields.vtkhdf.series"

    def _parse(self, text: str) -> list[ListedFrame]:
        try:
            return [ListedFrame(file["time"], file["name"]) for file in json.loads(text)["files"]]
        except (ValueError, KeyError, TypeError):
            raise ThermoflowError(f"{self.path} is damaged; remove it, and resume again") from None

    def _text(self, frames: list[ListedFrame]) -> str:
        files = [{"name": file, "time": time} for time, file in frames]
        return json.dumps({"file-series-version": "1.0", "files": files}, indent=1) + "\n"
