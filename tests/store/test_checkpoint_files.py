"""Whatever is saved in a checkpoint comes back bit for bit, in any distribution over the ranks."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from mpi4py import MPI
from support import ANY_NUMBER

from thermoflow.linalg.ordering import Ordering
from thermoflow.store.checkpoints import Checkpoints
from thermoflow.store.manifest import encode_manifest, read_manifest
from thermoflow.store.summary import write_summary

COMM = MPI.COMM_WORLD


def examples():
    """They are drawn beforehand, since all ranks must see the same ones."""
    found = []

    @settings(derandomize=True, deadline=None, max_examples=25, database=None)
    @given(
        arrays(np.uint64, st.tuples(*[st.integers(1, n) for n in (3, 2, 9, 3)])),
        st.dictionaries(st.text(), ANY_NUMBER | st.text() | st.none()),
    )
    def draw(bits, record):
        found.append((bits.view(float), record))

    draw()
    return COMM.bcast(found)


def distributed(values, random):
    """The values are over (vector, level, node, component)."""
    _, levels, nodes, components = values.shape
    own = random.permutation(nodes)[random.integers(COMM.size, size=nodes) == COMM.rank]
    return Ordering(COMM, [(levels, own, components)]), [each[:, own].ravel() for each in values]


@pytest.mark.mpi
def test_a_checkpoint_comes_back_whole(tmp_path):
    checkpoints, random = Checkpoints(COMM.bcast(tmp_path), COMM), np.random.default_rng(0)
    for progress, (values, record) in enumerate(examples()):
        checkpoints.save(progress, record, {"state": distributed(values, random)}, {"all": values})
        found, (ordering, expected) = checkpoints.latest(pytest.fail), distributed(values, random)
        assert found.record == record
        assert found.extra()["all"].tobytes() == values.tobytes()
        for one, other in zip(found.vectors("state", ordering), expected, strict=True):
            assert one.tobytes() == other.tobytes()


def test_numpys_numbers_are_stored_as_plain_ones(tmp_path):
    record = {"found": [np.float64(2) > 1, np.int64(3), np.float32(0.5)]}
    (tmp_path / "manifest.json").write_bytes(encode_manifest(record, {}, {}))
    write_summary(tmp_path / "summary.json", record)
    assert read_manifest(tmp_path)["record"]["found"] == [True, 3, 0.5]
    assert json.loads((tmp_path / "summary.json").read_text())["found"] == [True, 3, 0.5]
