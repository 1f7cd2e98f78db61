"""Saved and cached meshes that cannot be written, that nodes see differently, or that are odd."""

import resource
import signal
from dataclasses import replace
from pathlib import Path

import pytest
from mpi4py import MPI
from support import load_case

from thermoflow.core.errors import CaseError
from thermoflow.core.parallel import on_root
from thermoflow.geometry import cache
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.plex import read_facts, save_plex
from thermoflow.geometry.sources import build_arrays
from thermoflow.geometry.true_shape import Model

COMM = MPI.COMM_WORLD
DISC = """
time.scheme = "steady"
scalars.c = { diffusivity = 1, source = "1 - c" }
mesh = { shape = "parts", spacing = 0.5, parts.disc = { ball = [0, 0], radius = 1 } }
"""
RELEASED = Path(__file__).parents[1] / "compatibility"


def test_a_failure_to_write_names_its_cause(tmp_path):
    arrays, limits = build_arrays(load_case(DISC)), resource.getrlimit(resource.RLIMIT_FSIZE)
    # Only the shape, which is written last, passes the limit.
    arrays.surface = replace(arrays.surface, text=" " * 2**24)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        with pytest.raises(OSError, match="ulimit -f"):
            save_plex(arrays, tmp_path / "disc.h5")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.mpi(min_size=2)
def test_a_node_that_sees_another_file_does_not_read_it(monkeypatch, mpi_tmp_path):
    source, saved = load_case(DISC, "mesh.refine=1"), mpi_tmp_path / "disc.h5"
    on_root(COMM, lambda: save_plex(build_arrays(source), saved))
    area = Domain(source, COMM).size(None)
    if COMM.rank == 1:
        monkeypatch.setattr(cache, "read_facts", lambda at: replace(read_facts(at), cell_count=1))
    monkeypatch.setattr(cache, "load_plex", None)
    assert Domain(source, COMM).size(None) == pytest.approx(area, rel=1e-13)
    with pytest.raises(CaseError, match=r"mesh\.file: .* all nodes share"):
        Domain(load_case(DISC, f"mesh={{file='{saved}'}}"), COMM)


def test_a_mesh_that_was_saved_without_its_surface_is_split_as_it_is():
    path = min(RELEASED.rglob("mesh.h5"))
    coarse, fine = (
        Domain(load_case(DISC, f"mesh={{file='{path}', refine={times}}}"), COMM) for times in (0, 1)
    )
    assert fine.cell_count == coarse.cell_count * 2**coarse.dimension
    assert fine.size(None) == pytest.approx(coarse.size(None), rel=1e-13)


def test_of_a_stored_script_only_the_shape_is_run(tmp_path):
    arrays = build_arrays(load_case(DISC))
    arrays.surface = Model(f'Printf("run") > "{tmp_path / "trace"}";\n', ".geo", (2, 0.0))
    save_plex(arrays, tmp_path / "disc.h5")
    domain = Domain(load_case(DISC, f"mesh={{file='{tmp_path / 'disc.h5'}', refine=1}}"), COMM)
    assert not (tmp_path / "trace").exists()
    assert "follow none of its faces" in domain.facts.notes[0]
