"""pictures.nc: what the report shows besides results.nc, so that it needs no mesh."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from thermoflow.adjoint.stepper import Array
from thermoflow.output.results import reading, writing
from thermoflow.output.stored_control import put


@dataclass
class Pictures:
    """One forward run: its fields over (frame, y, x, component), and its quantities over time."""

    label: str
    x: Array
    y: Array
    z: float | None
    times: Array
    fields: dict[str, Array]
    quantities: dict[str, Array]


def write_pictures(path: Path, runs: list[Pictures]) -> None:
    with writing(path) as dataset:
        for index, run in enumerate(runs):
            group = dataset.createGroup(f"run_{index}")
            group.setncatts({"label": run.label} | ({} if run.z is None else {"z": run.z}))
            for name, values in (("x", run.x), ("y", run.y), ("frame", run.times)):
                put(group, name, (name,), values)
            for name, values in run.fields.items():
                dimensions = ("frame", "y", "x", f"component_{values.shape[3]}")
                put(group, f"field_{name}", dimensions, values.astype(np.float32))
            for name, values in run.quantities.items():
                put(group, f"quantity_{name}", ("time",), values)


def read_pictures(path: Path) -> list[Pictures]:
    runs = []
    with reading(path) as dataset:
        for group in dataset.groups.values():
            arrays = {name: each[:] for name, each in group.variables.items()}
            fields, quantities = (
                {name.removeprefix(kind): v for name, v in arrays.items() if name.startswith(kind)}
                for kind in ("field_", "quantity_")
            )
            x, y, z, times = arrays["x"], arrays["y"], getattr(group, "z", None), arrays["frame"]
            runs.append(Pictures(group.label, x, y, z, times, fields, quantities))
    return runs
