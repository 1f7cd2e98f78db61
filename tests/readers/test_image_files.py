"""Frames as cameras and programs save them, and where they lie on the mesh."""

import hashlib
import pickle
import tracemalloc

import imagecodecs
import netCDF4
import numpy as np
import pytest
import tifffile
from PIL import Image
from support import last_quantities, load_case, make_problem, series

from thermoflow.case.data.variants import check_variants, stage_cases
from thermoflow.case.identity import differences, identity
from thermoflow.core.errors import CaseError, InputError

CASE = """
mesh = { shape = "rectangle", size = [3, 2], cells = [3, 2], diagonal = "none" }
time = { end = 2, step = 0.5, scheme = "coupled" }
scalars.c = { diffusivity = 1, degree = 1, initial = "frames" }
"""
ROWS, COLUMNS = np.indices((20, 30))
BYTES = np.array([20 * k + 3 * ROWS + 4 * COLUMNS for k in range(3)], dtype=np.uint8)
WORDS, FLOATS = BYTES.astype(np.uint16) * 257, BYTES / 255
COLOUR = np.repeat(BYTES[..., None], 3, axis=-1)


def read(path, *sets):
    return load_case(CASE, f"data.frames.images='{path}'", *sets).frames["frames"]


def values_of(frames):
    return np.array(list(frames.read(range(frames.shape[0]))))


def each_by_pillow(suffix, stack, convert=lambda image: image, **options):
    def save(folder):
        for number, frame in zip((2, 10, 100), stack, strict=True):
            convert(Image.fromarray(frame)).save(folder / f"frame {number}{suffix}", **options)

    return save


def turned():
    exif = Image.Exif()
    exif[274] = 6
    return each_by_pillow(".png", BYTES, lambda image: image.rotate(90, expand=True), exif=exif)


def pages_by_pillow(folder):
    first, *others = map(Image.fromarray, BYTES)
    first.save(folder / "a.tif", save_all=True, append_images=others, compression="tiff_lzw")


def gif(folder):
    first, *others = map(Image.fromarray, BYTES)
    first.save(folder / "a.gif", save_all=True, append_images=others)


def deep_colour(folder):
    for number, frame in enumerate(COLOUR.astype(np.uint16) * 257):
        (folder / f"{number}.png").write_bytes(imagecodecs.png_encode(frame))


def netcdf(folder):
    with netCDF4.Dataset(folder / "a.nc", "w") as dataset:
        for name, size in zip(("time", "y", "x"), BYTES.shape, strict=True):
            dataset.createDimension(name, size)
            dataset.createVariable(name, "f8", (name,))[:] = np.arange(size)
        dataset.createVariable("dust", "u1", ("time", "y", "x"))[:] = BYTES


WRITERS = {
    "png": each_by_pillow(".png", BYTES),
    "png_16": each_by_pillow(".PNG", WORDS),
    "png_colour": each_by_pillow(".png", COLOUR),
    "png_colour_16": deep_colour,
    "png_alpha": each_by_pillow(".png", BYTES, lambda image: image.convert("LA")),
    "png_palette": each_by_pillow(".png", BYTES, lambda image: image.convert("P")),
    "png_turned": turned(),
    "png_misnamed": each_by_pillow(".jpg", BYTES, format="PNG"),
    "bmp": each_by_pillow(".bmp", COLOUR),
    "jpeg": each_by_pillow(".jpeg", COLOUR, quality=100),
    "tiff_palette": each_by_pillow(".tif", BYTES, lambda image: image.convert("P")),
    "tiff_lzw_pages": pages_by_pillow,
    "tiff_16": lambda to: tifffile.imwrite(
        to / "a.tif", WORDS, photometric="minisblack", byteorder=">"
    ),
    "tiff_float": lambda to: tifffile.imwrite(to / "a.tiff", FLOATS, photometric="minisblack"),
    "tiff_inverted": lambda to: tifffile.imwrite(to / "a.tif", ~BYTES, photometric="miniswhite"),
    "tiff_planes_compressed": lambda to: tifffile.imwrite(
        to / "a.tif",
        np.moveaxis(COLOUR, -1, 1),
        photometric="rgb",
        planarconfig="separate",
        compression="zlib",
    ),
    "gif": gif,
    "tiff_colour": lambda to: tifffile.imwrite(to / "a.tif", COLOUR, photometric="rgb"),
    "tiff_imagej": lambda to: tifffile.imwrite(
        to / "a.tif", BYTES, imagej=True, metadata={"axes": "TYX"}
    ),
    "tiff_plain_stack": lambda to: tifffile.imwrite(
        to / "a.tif", WORDS, photometric="rgb", planarconfig="separate"
    ),
    "npy": lambda to: np.save(to / "a.npy", FLOATS),
    "npy_colour": lambda to: np.save(to / "a.npy", COLOUR),
    "npz": lambda to: np.savez(to / "a.npz", frames=FLOATS, times=np.arange(3)),
    "npz_compressed": lambda to: np.savez_compressed(to / "a.npz", frames=COLOUR),
    "npz_by_columns": lambda to: np.savez(to / "a.npz", frames=np.asfortranarray(FLOATS)),
    "netcdf": netcdf,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_folder_reads_the_same_however_it_was_saved(tmp_path, kind):
    folder = tmp_path / "séance [1]"
    folder.mkdir()
    WRITERS[kind](folder)
    (folder / "notes.txt").write_text("no image")
    (folder / "._frame 2.png").write_text("what a Mac leaves")
    frames = read(folder)
    assert values_of(frames) == pytest.approx(FLOATS, abs=0.01 if kind == "jpeg" else 1e-6)
    assert (next(frames.read([2])) == values_of(frames)[2]).all()


def test_colours_are_weighed_as_the_eye_sees_them_unless_one_is_chosen(tmp_path):
    each_by_pillow(".png", COLOUR * np.array([0, 1, 0], dtype=np.uint8))(tmp_path)
    assert values_of(read(tmp_path / "frame*.png")) == pytest.approx(0.7152 * FLOATS, abs=1e-6)
    assert values_of(read(tmp_path, "data.frames.channel=green")) == pytest.approx(FLOATS, abs=1e-6)


@pytest.mark.parametrize(
    ("frames", "sets", "message"),
    [
        ([FLOATS[0]], (), "images: .*0.npy is a single frame"),
        ([FLOATS[0], FLOATS[1, :-1]], (), "1.npy has 30 x 19 pixels, but .*0.npy has 30 x 20"),
        ([FLOATS[0], 0 * FLOATS[1] + 0.5], (), "1.npy is blank"),
        ([FLOATS[0], np.nan * FLOATS[1]], (), "1.npy is hidden all over"),
        ([FLOATS[0], np.arange(5)], (), "1.npy: expected an array"),
        ([FLOATS[0], np.array([{}])], (), "1.npy: it is damaged, or no image"),
        ([], (), "images: there is no image at"),
        (FLOATS, ("data.frames.times=[0, 2, 1]",), "times: give 3 rising times"),
        (FLOATS, ("data.frames.mask=nowhere.png",), "mask: there is no image at"),
        (FLOATS, ("data.frames.period=1",), "period: has no meaning with `images`"),
        (
            FLOATS,
            ("data.frames.interval=0.7", "objective.fit={integrand='c - frames', when='frames'}"),
            "objective.fit.when: no step ends at 0.7",
        ),
    ],
)
def test_frames_that_cannot_be_used(tmp_path, frames, sets, message):
    for number, frame in enumerate(frames):
        np.save(tmp_path / f"{number}.npy", frame)
    with pytest.raises(CaseError, match=message):
        read(tmp_path, *sets)


def test_a_case_is_known_by_its_pixels_and_not_by_their_files(tmp_path):
    def identity_of(name, values):
        np.save(tmp_path / name, values)
        return identity(load_case(CASE, f"data.frames.images='{tmp_path / name}'"), False)

    first = identity_of("a.npy", FLOATS)
    assert not differences(first, identity_of("b.npy", FLOATS))
    assert differences(first, identity_of("a.npy", FLOATS[::-1])) == ["data.frames.images"]


def test_the_digest_is_that_of_the_whole_masked_and_scaled_stack(tmp_path):
    """Checkpoints have it in their identity."""
    hidden = np.array([4 * k > ROWS + COLUMNS for k in range(3)])
    np.save(tmp_path / "a.npy", np.asfortranarray(FLOATS))
    np.save(tmp_path / "mask.npy", hidden)
    keys = f"data.frames={{images='{tmp_path}/a.npy', mask='{tmp_path}/mask.npy', scale=0.3}}"
    whole = np.where(hidden, np.float32(np.nan), FLOATS.astype(np.float32)) * 0.3
    found = identity(load_case(CASE, keys), False)["data.frames.images"]
    assert found == hashlib.sha256(whole.tobytes()).hexdigest()


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "plain.tif", "packed.tif"])
def test_a_long_film_is_never_in_memory_nor_in_its_case(tmp_path, name):
    film = np.random.default_rng(0).random((60, 128, 128), dtype=np.float32)
    if name.endswith("tif"):
        tifffile.imwrite(tmp_path / name, film, compression="zlib" if "packed" in name else None)
    else:
        (np.save if name.endswith("npy") else np.savez)(tmp_path / name, film)
    load_case(CASE, "scalars.c.initial=0")  # What it imports does not count.
    tracemalloc.start()
    source = load_case(CASE, f"data.frames.images='{tmp_path / name}'")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < film.nbytes / 3
    assert len(pickle.dumps(source)) < film[0].nbytes / 2


def test_another_rank_makes_the_stages_without_the_files(tmp_path):
    each_by_pillow(".png", COLOUR)(tmp_path)
    stages = "[{data.frames.blur=2}, {data.frames.channel='red'}]"
    source = load_case(CASE, f"data.frames.images='{tmp_path}'", f"continuation.stages={stages}")
    check_variants(source)
    received = pickle.loads(pickle.dumps(source))
    for path in tmp_path.iterdir():
        path.unlink()
    assert [stage.frames["frames"].shape for stage in stage_cases(received)] == [BYTES.shape] * 3


@pytest.mark.parametrize("later", [FLOATS[::-1], FLOATS[:2], FLOATS[:, 1:]])
def test_a_file_that_changes_after_it_was_checked_is_refused(tmp_path, later):
    np.save(tmp_path / "a.npy", FLOATS)
    frames = read(tmp_path)
    np.save(tmp_path / "a.npy", later)
    with pytest.raises(InputError, match=r"a.npy \(page 3\) has changed since"):
        next(frames.read([2]))


@pytest.fixture
def saved(mpi_tmp_path):
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        np.save(
            mpi_tmp_path / "frames.npy",
            100.0 * np.arange(3)[:, None, None] + 3 * ROWS + 4 * COLUMNS,
        )
        Image.fromarray((ROWS < 5) & (COLUMNS > 24)).save(mpi_tmp_path / "cloud.png")
    MPI.COMM_WORLD.barrier()
    return (
        f"data.frames.images='{mpi_tmp_path}/frames.npy'",
        f"data.frames.mask='{mpi_tmp_path}/cloud.png'",
    )


@pytest.mark.mpi
def test_the_first_row_is_the_top_and_frames_are_joined_by_straight_lines(saved):
    """At (1, 0), the column is 9.5 and the row 19.5. Beyond the last frame it is held."""
    problem = make_problem(
        CASE,
        saved[0],
        "data.frames.times=[0, 1, 1.5]",
        "quantities.probe={value='frames', at=[1, 0]}",
        "objective.fit={value='probe', when='frames'}",
    )
    first = 3 * 19.5 + 4 * 9.5
    assert series(problem)["probe"] == pytest.approx(
        first + np.array([50, 100, 200, 200]), abs=1e-3
    )
    assert problem.objective(problem.controls.initial) == pytest.approx(3 * first + 300, abs=1e-2)


@pytest.mark.mpi
def test_pixel_size_origin_and_mask(saved):
    """The frames span x from 0.5 to 2.15 and y from 0 to 1.1, with the cloud at the top right."""
    probes = {"clear": [1, 0], "cloud": [2, 1], "beside": [0, 1]}
    found = last_quantities(
        CASE,
        *saved,
        "data.frames.pixel_size=0.055",
        "data.frames.origin=[0.5, 0]",
        "data.frames.at=0",
        "quantities.shade={value='frames', at=[1, 1]}",
        *(f"quantities.{name}={{value='frames_visible', at={at}}}" for name, at in probes.items()),
    )
    shade = 3 * (0.1 / 0.055 - 0.5) + 4 * (0.5 / 0.055 - 0.5)
    assert found == pytest.approx({"shade": shade, "clear": 1, "cloud": 0, "beside": 0}, abs=1e-3)


@pytest.mark.mpi
def test_another_run_may_have_its_own_mesh_steps_and_start():
    """Its field is x + 2 y + t."""
    changes = (
        "mesh={size=[4, 3], cells=[5, 4]}, time={end=3, step=0.3}, "
        "scalars.c={initial='x + 2 * y', source=1, diffusivity=0}"
    )
    problem = make_problem(
        CASE,
        f"data.frames={{field='c', start=1, changes={{{changes}}}}}",
        "quantities.probe={value='frames', at=[1, 1]}",
    )
    assert series(problem)["probe"] == pytest.approx([4.5, 5, 5.5, 6])
