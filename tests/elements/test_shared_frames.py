"""What each rank holds of a film, and that it sees the same as one rank that holds it all."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import ndimage
from support import load_case, make_problem

from thermoflow.core.errors import InputError
from thermoflow.elements.observations.lighting import Lighting
from thermoflow.elements.observations.texture import Spectrum, Textures

pytestmark = pytest.mark.mpi

COMM = MPI.COMM_WORLD
ROWS, COLUMNS = 40, 300
CASE = """
mesh = { shape = "rectangle", size = [3, 2], cells = [9, 6], diagonal = "none" }
time = { end = 2, step = 0.5, scheme = "coupled" }
scalars.c = { diffusivity = 1, degree = 1, initial = "frames" }
"""
FILM = ndimage.gaussian_filter(np.random.default_rng(0).random((5, ROWS, COLUMNS)), (0, 2, 2))


def save(folder, film):
    COMM.barrier()
    if COMM.rank == 0:
        np.save(folder / "film.npy", film)
    COMM.barrier()
    return f"data.frames.images='{folder}/film.npy'"


@pytest.fixture
def frames(shared_folder):
    return load_case(CASE, save(shared_folder, FILM)).frames["frames"]


def strip():
    """This rank's pixels, over (point, column or row)."""
    columns = np.array_split(np.arange(float(COLUMNS)), COMM.size)[COMM.rank]
    return np.stack(np.meshgrid(columns, np.arange(ROWS)), axis=-1).reshape(-1, 2)


def textures(frames, pixels, comm):
    return Textures(Spectrum(frames, comm), 1, pixels, comm).of_frames(range(len(FILM)))


@pytest.mark.parametrize("shift", [0.3, -9.5, -40.2, 1000])
def test_a_texture_holds_a_window_that_grows_with_the_displacement(frames, shift):
    """Only the last rank's pixels move."""
    pixels, corners = strip(), np.array([[0.0, 0], [COLUMNS, ROWS]])
    moved = pixels + np.array([shift if COMM.rank == COMM.size - 1 else 0, 0.4])
    wholes = textures(frames, corners, MPI.COMM_SELF)
    for own, whole in zip(textures(frames, pixels, COMM), wholes, strict=True):
        own.cover(moved)
        reach = 12 + 2 * abs(moved - pixels).max()
        assert own.window.shape[0] <= COLUMNS / COMM.size + 2 * reach
        for order in range(3):
            assert np.abs(own(moved, order) - whole(moved, order)).max() < 1e-13


def test_a_rank_may_have_no_pixels(frames):
    pixels = strip()[: None if COMM.rank == COMM.size - 1 else 0]
    texture = textures(frames, pixels, COMM)[2]
    texture.cover(pixels - 30)
    brightness, weights = texture(pixels - 30)
    own = np.ravel_multi_index(pixels.T[::-1].astype(int), (ROWS, COLUMNS))
    light, ones = 0.1 + pixels @ [0.01, 0.02], np.ones(len(pixels))
    fit = Lighting((ROWS, COLUMNS), own, 1, COMM.allreduce).fitter(ones, brightness)
    assert len(weights) == len(pixels)
    assert fit(light, light * brightness)[0] == pytest.approx(light)


def test_a_file_that_changes_stops_every_rank(frames, shared_folder):
    spectrum, changed = Spectrum(frames, COMM), FILM.copy()
    changed[3, 0, 0] = 0
    save(shared_folder, changed)
    with pytest.raises(InputError, match=r"\(page 4\) has changed"):
        Textures(spectrum, 0, strip(), COMM).of_frames(range(len(FILM)))


def test_frames_at_the_nodes_are_those_of_whole_splines(shared_folder):
    problem = make_problem(CASE, save(shared_folder, FILM))
    space = problem.nodes_of("c")
    frame = problem.recordings.of(problem.source, problem.domain)["frames"].on(space)
    x, y = problem.domain.node_coordinates(space).T
    pixels = np.array([(1 - y / 2) * ROWS, x / 3 * COLUMNS]) - 0.5
    for index in (3, 0, 1, 4, 2):
        single = FILM[index].astype(np.float32).astype(float)
        padded = np.pad(single, 8, mode="reflect", reflect_type="odd")
        expected = ndimage.map_coordinates(padded, pixels + 8, mode="nearest")
        assert frame(index) == pytest.approx(expected, abs=1e-12)
