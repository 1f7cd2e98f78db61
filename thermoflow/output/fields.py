"""Fields for ParaView."""

import re
from pathlib import Path

import firedrake as fd

from thermoflow.parallel import on_root
from thermoflow.schemes.model import Model

MOST_FRAMES = 50


class FieldWriter:
    def __init__(self, model: Model, folder: Path, first_step: int) -> None:
        """Frames from `first_step` on, which an earlier attempt may have left, are dropped."""
        self._model, self._time = model, model.case.time
        self._every = model.case.output.every or -(-self._time.steps // MOST_FRAMES)
        index = folder / "fields.pvd"
        on_root(model.domain.comm, lambda: self._rewind(index, first_step))
        self._file = fd.VTKFile(str(index), comm=model.domain.comm, mode="a", target_degree=2)

    def write(self, step: int) -> None:
        if step % self._every == 0 or step == self._time.steps:
            fields = (each.function for each in self._model.fields.values())
            self._file.write(*fields, time=self._time.at(step))

    def _rewind(self, index: Path, first_step: int) -> None:
        index.with_suffix("").mkdir(parents=True, exist_ok=True)
        if not index.exists():
            return
        text = index.read_text()
        frames = re.finditer(r'<DataSet timestep="([^"]+)" file="[^"]+" />\n', text)
        kept = [each[0] for each in frames if float(each[1]) < self._time.at(first_step)]
        if self._time.steady or not kept:
            index.unlink()
        else:
            head = text.partition("<DataSet")[0]
            index.write_text(f"{head}{''.join(kept)}</Collection>\n</VTKFile>\n")
