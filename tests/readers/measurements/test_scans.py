"""4D-flow MRI in NIfTI and DICOM files, and its corrections."""

import sys

import nibabel
import numpy as np
import pydicom
import pytest
from measured_files import read, refusal
from pydicom.dataset import Dataset, FileMetaDataset
from scipy.spatial.transform import Rotation

SHAPE, VENC = (8, 7, 5), 1.5
TIMES = np.array([0.0, 0.04, 0.08])
TILT = Rotation.from_euler("xz", [25, 35], degrees=True).as_matrix()
STEPS = TILT * np.array([[2.0], [1.5], [3.0]])  # In mm.
CORNER = np.array([-10.0, 5.0, 20.0])
SECRET = "Confidential"


def centres(shape=SHAPE, steps=STEPS):
    """In metres, over (i, j, k, axis)."""
    return 1e-3 * (CORNER + np.moveaxis(np.indices(shape), 0, -1) @ steps)


def swirl(points, t):
    """A flow without divergence, in which each component varies along each axis."""
    x, y, z = np.moveaxis(120 * points, -1, 0)
    u = np.sin(x) * np.cos(y) * np.cos(z)
    v = 2 * np.cos(x) * np.sin(y) * np.cos(z)
    w = -3 * np.cos(x) * np.cos(y) * np.sin(z)
    return np.stack([u, v, w], axis=-1) * np.expand_dims(0.2 + t, -1) + 0.1


# Over (i, j, k, frame, component).
FLOW = np.stack([swirl(centres(), t) for t in TIMES], axis=3)


def assert_is_the_swirl(found, tolerance=1e-3):
    assert found.times == pytest.approx(TIMES)
    assert found.values.shape == (FLOW.size // 3, 3)
    assert np.sort(found.sites, 0) == pytest.approx(np.sort(centres().reshape(-1, 3), 0), abs=1e-7)
    expected = swirl(found.sites[found.site_numbers], found.times[found.frame_numbers])
    assert found.values @ found.directions == pytest.approx(expected, abs=tolerance)
    assert found.window == pytest.approx(1e-3 * STEPS, abs=1e-7)
    assert found.notes == []


def write_nifti(path, array, steps=STEPS, corner=CORNER, units=("mm", "msec")):
    affine = np.eye(4)
    affine[:3] = np.column_stack([*steps, corner])
    image = nibabel.Nifti1Image(np.asarray(array, np.float32), affine)
    image.header.set_xyzt_units(*units)
    image.header["pixdim"][4] = 40
    image.header["descrip"] = SECRET
    nibabel.save(image, path)
    return path


XYZ = {"components": ["x", "y", "z"], "velocity_unit": "m/s"}


def test_nifti_phases_become_velocities_by_each_venc(tmp_path):
    venc = [1.0, 1.5, 2.0]
    stored = FLOW[..., [2, 0, 1]] * [1, -1, 1] / venc * 2048 + 2048
    files = [write_nifti(tmp_path / f"{n}.nii.gz", stored[..., i]) for i, n in enumerate("cab")]
    found = read(files, components=["z", "-x", "y"], venc=venc, phase_range=[0, 4096])
    assert_is_the_swirl(found, 1e-5)
    assert found.venc == pytest.approx(venc)


def test_nifti_files_may_hold_whole_vectors_or_single_frames(tmp_path):
    path = write_nifti(tmp_path / "all.nii", 100 * FLOW @ TILT.T)
    assert_is_the_swirl(read(path, components=["i", "j", "k"], velocity_unit="cm/s"), 1e-5)
    for frame in range(3):
        write_nifti(tmp_path / f"vectors{frame}.nii", FLOW[..., frame, None, :])
        for number, letter in enumerate("uvw"):
            write_nifti(tmp_path / f"t{frame}_{letter}.nii", FLOW[..., frame, number])
    for pattern in ("vectors*.nii", "t*.nii"):
        assert_is_the_swirl(read(tmp_path / pattern, frame_interval=0.04, **XYZ), 1e-5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"velocity_unit": "m/s"}, "does not store the directions"),
        ({"components": ["x", "y", "z"], "venc": 1.5}, "does not store the unit"),
        ({**XYZ, "components": ["x", "y"]}, "do not make 2 component(s)"),
        ({**XYZ, "venc": 150}, "give it in m/s, such as 1.5"),
        ({**XYZ, "venc": [1, 2]}, "`venc` lists 2"),
        ({**XYZ, "venc": 1, "phase_range": [0, 4096]}, "`phase_range` does not fit"),
        ({**XYZ, "venc": 1, "phase_range": [0, 0.5]}, "`phase_range` does not fit"),
        ({**XYZ, "mask": "absent.nii"}, "check the path in `mask`"),
        ({**XYZ, "mask": "elsewhere.nii"}, "marks none of the scan's voxels"),
    ],
)
def test_nifti_is_refused_without_what_it_does_not_store(tmp_path, keys, words):
    write_nifti(tmp_path / "elsewhere.nii", np.ones(SHAPE), corner=CORNER + 100)
    assert words in refusal(read, write_nifti(tmp_path / "a.nii", FLOW), **keys)


def test_an_unnamed_length_is_noted(tmp_path):
    path = write_nifti(tmp_path / "a.nii", FLOW, units=("unknown", "msec"))
    assert "names no unit of length" in read(path, **XYZ).notes[0]
    assert_is_the_swirl(read(path, length_unit="mm", **XYZ))


@pytest.mark.parametrize(
    ("stored", "cure"),
    [
        (lambda flow: flow * [1, -1, 1], '["x", "-y", "z"]'),
        (lambda flow: flow[..., [1, 0, 2]], '["y", "x", "z"]'),
        (lambda flow: flow @ TILT.T, '["i", "j", "k"]'),
    ],
)
def test_the_components_of_least_divergence_are_suggested(tmp_path, stored, cure):
    flow = swirl(centres((14, 14, 10)), 0.0)
    flow += np.random.default_rng(2).normal(0, 0.03, flow.shape)
    assert read(write_nifti(tmp_path / "a.nii", flow), **XYZ).notes == []
    (note,) = read(write_nifti(tmp_path / "a.nii", stored(flow)), **XYZ).notes
    assert f"`components = {cure}`" in note


def wrapped(velocities):
    return (velocities + VENC) % (2 * VENC) - VENC


def test_aliasing_is_undone_from_the_slowest_frame(tmp_path):
    pulse = np.cos(np.pi * np.arange(16) / 16) ** 2  # It begins and ends at its peak.
    peaks = np.zeros((*SHAPE, 3))
    peaks[2:5, 2:5] = [0.3, -2.0, 4.6]
    true = (peaks + 0.2)[..., None, :] * pulse[:, None]
    path = write_nifti(tmp_path / "a.nii", wrapped(true))
    expected = np.moveaxis(true, 3, 0).reshape(-1, 3)
    found = read(path, venc=VENC, **XYZ)
    assert found.values == pytest.approx(expected, abs=1e-6)
    assert f"{np.count_nonzero(np.abs(true) > VENC)} values unwrapped" in found.units
    kept = read(path, venc=VENC, unwrap=False, **XYZ)
    assert kept.values == pytest.approx(wrapped(expected), abs=1e-6)


def test_a_jump_that_would_spoil_diastole_is_left_and_noted(tmp_path):
    series = np.zeros((*SHAPE, 6, 3)) + np.array([0, 1, 0.8, 0.4, 0.1, 0.01])[:, None]
    series[0, 0, 0, :, 2] = wrapped(np.array([0, 1.9, 1.2, 0.5, 0.1, 0]))
    found = read(write_nifti(tmp_path / "a.nii", series), venc=VENC, **XYZ)
    assert found.values[found.site_numbers == 0, 2] == pytest.approx([0, -1.1, 1.2, 0.5, 0.1, 0])
    assert "1 of 280 voxels change too fast" in found.notes[0]


def test_the_plane_of_still_tissue_is_subtracted_within_the_mask(tmp_path):
    vessel = np.zeros(SHAPE, bool)
    vessel[2:6, 2:5] = True
    offsets = 0.05 + centres() @ np.array([[1.0, 0, -2], [3, 1, 0], [0, -1, 2]])
    path = write_nifti(tmp_path / "a.nii", FLOW * vessel[..., None, None] + offsets[..., None, :])
    write_nifti(tmp_path / "still.nii", ~vessel)
    # The mask is stored with its first axis reversed, as programs that reorient do.
    reversed_steps = STEPS * [[-1], [1], [1]]
    write_nifti(tmp_path / "lumen.nii", vessel[::-1], reversed_steps, CORNER + 7 * STEPS[0])
    found = read(path.parent / "*.nii", mask="lumen.nii", still_tissue="still.nii", **XYZ)
    assert found.sites == pytest.approx(centres()[vessel], abs=1e-8)
    assert found.values == pytest.approx(FLOW[vessel].swapaxes(0, 1).reshape(-1, 3), abs=1e-6)
    in_mm = read(path, mask="lumen.nii", length_unit="case", **XYZ)
    assert in_mm.sites == pytest.approx(1e3 * found.sites)


def item(**tags):
    dataset = Dataset()
    dataset.update(tags)
    return dataset


def save_dicom(path, dataset, pixels, implicit=False):
    dataset.update({"PatientName": SECRET, "PatientID": SECRET, "InstitutionName": SECRET})
    dataset.update({"SOPClassUID": pydicom.uid.MRImageStorage, "SOPInstanceUID": "1.2.3"})
    dataset.file_meta = FileMetaDataset()
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
    if implicit:
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)


def siemens(dataset, axis, velocity):
    dataset.Manufacturer = "SIEMENS"
    dataset.ImageType = ["DERIVED", "PRIMARY", "M" if axis is None else "P", "RETRO"]
    dataset.SequenceName = "fl3d1_4" if axis is None else f"fl3d1_v150{['rl', 'ap', 'fh'][axis]}"
    dataset.RescaleSlope, dataset.RescaleIntercept = 2, -4096
    return np.rint(2048 + 2048 * velocity / VENC).astype("u2")


def general_electric(dataset, axis, velocity):
    dataset.Manufacturer = "GE MEDICAL SYSTEMS"
    dataset.ImageType = ["ORIGINAL", "PRIMARY", "OTHER"]
    dataset.SeriesDescription = SECRET + ("" if axis is None else [" RL", " A/P", " SI"][axis])
    dataset.private_block(0x0019, "GEMS_ACQU_01", create=True).add_new(0xCC, "SS", 1500)
    return np.rint((-1000 if axis == 2 else 1000) * velocity).astype("i2")


def philips(dataset, axis, velocity):
    dataset.Manufacturer = "Philips Medical Systems"
    marks = ["M_FFE", "M", "FFE"] if axis is None else ["VELOCITY MAP", "P", "PCA"]
    dataset.ImageType = ["ORIGINAL", "PRIMARY", *marks]
    block = dataset.private_block(0x2001, "Philips Imaging DD 001", create=True)
    block.add_new(0x1A, "FL", [150.0 * (number == (axis or 0)) for number in range(3)])
    dataset.RescaleSlope, dataset.RescaleIntercept = "0.0732601", -150
    return np.rint((100 * velocity + 150) / 0.0732601).astype("u2")


def anonymous(dataset, axis, velocity):
    pixels = siemens(dataset, axis, velocity)
    del dataset.SequenceName, dataset.Manufacturer
    return pixels


def write_classic(folder, vendor, implicit=False):
    """A file for each image, in no order, under names that tell the patient's."""
    images = [(a, k, f) for a in (None, 0, 1, 2) for k in range(SHAPE[2]) for f in range(3)]
    for number, index in enumerate(np.random.default_rng(0).permutation(len(images))):
        axis, k, frame = images[index]
        dataset = item(
            SeriesNumber=4 if axis is None else 5 + axis,
            ImagePositionPatient=list((CORNER + k * STEPS[2]).round(6)),
            ImageOrientationPatient=list(TILT[:2].round(9).ravel()),
            PixelSpacing=[1.5, 2.0],
            SliceThickness=3,
            TriggerTime=40 * frame + 0.25 * (k - 2),
        )
        velocity = np.ones(SHAPE[:2]) if axis is None else FLOW[:, :, k, frame, axis]
        pixels = vendor(dataset, axis, velocity.T.copy())
        save_dicom(folder / SECRET / str(axis) / f"{SECRET}{number}", dataset, pixels, implicit)
    return folder


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("vendor", [siemens, general_electric, philips])
def test_each_vendors_dicom_gives_the_same_flow(tmp_path, vendor, implicit):
    found = read(write_classic(tmp_path / "scan", vendor, implicit))
    assert_is_the_swirl(found)
    assert found.venc == pytest.approx([VENC] * 3)
    assert SECRET not in repr(found)


def test_enhanced_dicom_gives_directions_and_venc_frame_by_frame(tmp_path):
    frames, pixels = [], []
    for frame, k, axis in np.ndindex(3, SHAPE[2], 4):
        is_phase = axis < 3
        encoding = item(
            VelocityEncodingDirection=list(TILT[axis % 3]), VelocityEncodingMaximumValue=150.0
        )
        corner = list((CORNER + k * STEPS[2]).round(6))
        kind = item(ComplexImageComponent="PHASE" if is_phase else "MAGNITUDE")
        frames.append(
            item(
                PlanePositionSequence=[item(ImagePositionPatient=corner)],
                CardiacSynchronizationSequence=[item(NominalCardiacTriggerDelayTime=40.0 * frame)],
                MRVelocityEncodingSequence=[encoding],
                MRImageFrameTypeSequence=[kind],
            )
        )
        pixels.append(np.rint(1e4 * (FLOW[:, :, k, frame] @ TILT[axis % 3]).T + 15000) * is_phase)
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=[1.5, 2.0], SliceThickness=3)],
        PlaneOrientationSequence=[item(ImageOrientationPatient=list(TILT[:2].round(9).ravel()))],
        PixelValueTransformationSequence=[item(RescaleSlope=0.01, RescaleIntercept=-150)],
    )
    dataset = item(PerFrameFunctionalGroupsSequence=frames, SharedFunctionalGroupsSequence=[shared])
    save_dicom(tmp_path / "a.dcm", dataset, np.array(pixels, "u2"))
    assert_is_the_swirl(found := read(tmp_path / "a.dcm"))
    assert found.venc == pytest.approx([VENC] * 3)


def test_the_case_gives_what_the_tags_lack_and_a_mask_is_turned_to_dicoms_axes(tmp_path):
    folder = write_classic(tmp_path / "scan", anonymous)
    assert "set `venc`" in refusal(read, folder)
    assert "do not give the directions" in refusal(read, folder, venc=VENC)
    keys = {"venc": VENC, "components": ["x", "y", "z"]}
    assert_is_the_swirl(read(folder, **keys))
    vessel = np.zeros(SHAPE, bool)
    vessel[1:3, 2:6, 1:] = True
    write_nifti(tmp_path / "m.nii", vessel, STEPS * [-1, -1, 1], CORNER * [-1, -1, 1])
    assert read(folder, mask="m.nii", **keys).sites == pytest.approx(centres()[vessel], abs=1e-8)


def test_series_that_all_name_one_direction_are_told_apart_by_the_case(tmp_path):
    def named_alike(dataset, axis, velocity):
        dataset.SeriesDescription = "flow AP"
        return anonymous(dataset, axis, velocity)

    folder = write_classic(tmp_path / "scan", named_alike)
    assert "give `components`" in refusal(read, folder, venc=VENC)
    assert_is_the_swirl(read(folder, venc=VENC, components=["x", "y", "z"]))


def test_faulty_dicom_is_refused_without_a_word_about_the_patient(tmp_path, capfd):
    folder = write_classic(tmp_path / "scan", siemens)
    files = sorted((folder / SECRET / "1").iterdir())
    whole = files[0].read_bytes()
    messages = {}

    files[0].write_bytes(whole[:-40])
    messages["cannot be read as DICOM"] = refusal(read, folder)
    files[0].unlink()
    messages["some slices have 3 frames and some 2"] = refusal(read, folder)
    for path in (files[0], folder / f"{SECRET} copy"):
        path.write_bytes(whole)
    messages["the same direction, place and time"] = refusal(read, folder)
    for axis in "012":
        (folder / SECRET / axis).rename(tmp_path / axis)
    path.unlink()
    messages["no images of phase"] = refusal(read, folder)

    for words, message in messages.items():
        assert words in message
        assert SECRET not in message
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("library", "name"), [("nibabel", "a.nii"), ("pydicom", "a.dcm")])
def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch, library, name):
    (tmp_path / name).write_bytes(b"\0")
    monkeypatch.setitem(sys.modules, library, None)
    assert "`pip install 'thermoflow[mri]'`" in refusal(read, tmp_path / name)
