"""The check of a file's encoding, before a library reads it."""

import tracemalloc

import pytest

from thermoflow.geometry.files import text_files
from thermoflow.geometry.files.text_files import in_utf8

LINES = b"1 2 3\n" * 200_000


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(text_files, "BLOCK_BYTES", 1001)


@pytest.mark.parametrize(
    "data",
    [LINES, "é\n".encode() * 400_000, LINES + b"\xff\0\r", bytes(10) + LINES, b"<a>\r\n" + LINES],
    ids=["ascii", "utf-8", "binary", "binary from its start", "xml"],
)
def test_a_file_that_needs_no_copy_is_never_held_whole(tmp_path, data):
    (path := tmp_path / "mesh.vtk").write_bytes(data)
    tracemalloc.start()
    try:
        with in_utf8(path) as legible:
            _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert legible == path
    assert peak < len(data) / 10


@pytest.mark.parametrize("end", ["entrée\n".encode("cp1252"), "entrée\r\n".encode()])
def test_a_flaw_in_the_last_block_is_still_found(tmp_path, end):
    (path := tmp_path / "mesh.vtk").write_bytes(LINES + end)
    with in_utf8(path) as legible:
        assert legible.read_bytes() == LINES + "entrée\n".encode()
