"""`thermoflow mesh`: a case's mesh, saved in a file that all ranks read at once."""

from pathlib import Path

from thermoflow.case.loader import CaseFile
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import CaseError, InputError
from thermoflow.geometry.cache import SAVED_SUFFIX, is_saved
from thermoflow.geometry.plex import save_plex
from thermoflow.geometry.sources import build_arrays
from thermoflow.runs.process.console import Console
from thermoflow.store.folder import replacing


def save_mesh(source: CaseFile, target: Path, overwrite: bool, console: Console) -> None:
    """Make a case's mesh and save it in `target`. Only one rank calls this."""
    if target.suffix.lower() != SAVED_SUFFIX:
        raise InputError(f"--out {target}: a saved mesh is HDF5; end its name in {SAVED_SUFFIX}")
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists already; add --overwrite to replace it")
    if not target.parent.is_dir():
        raise InputError(f"--out {target}: there is no folder {target.parent}; make it first")
    if source.case.on_grid:
        raise CaseError("time.scheme: each rank makes its own part of a grid, so none is saved")
    if is_saved(source.case.mesh):
        raise CaseError("mesh.file: it is a saved mesh already; use it as it is")
    arrays = build_arrays(source)
    for note in arrays.notes:
        console.warn(Doubt("mesh", f"mesh: {note}"))
    with replacing(target) as partial:
        facts = save_plex(arrays, partial)
    axis = ", axisymmetric = true" if arrays.axisymmetric else ""
    refine = f", refine = {source.case.mesh.refine}" if source.case.mesh.refine else ""
    console.say(f"Wrote {facts.cell_count:,} cells. To use them, the whole of [mesh] becomes:")
    console.say(f'mesh = {{ file = "{target.resolve()}"{axis}{refine} }}')
