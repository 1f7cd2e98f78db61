"""The images in a DICOM file, with the few tags that place them and give their velocities.

No other tag leaves this module, and no free text does.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array

_VENDORS = {"siemens": "Siemens", "philips": "Philips", r"\bge\b|general electric": "GE"}
_PHASE_MARKS = {"P", "PHASE", "VELOCITY", "VELOCITY MAP", "PHASE CONTRAST V", "FLOW_ENCODED"}
_MAGNITUDE_MARKS = {"M", "MAG", "MAGNITUDE", "M_FFE", "M_PCA", "REAL", "IMAGINARY"}
_GE_VENC, _PHILIPS_VENC = (0x0019, 0x10CC), (0x2001, 0x101A)
_TOWARDS = {"rl": (1, 0, 0), "ap": (0, 1, 0), "fh": (0, 0, 1), "is": (0, 0, 1)}
_TOWARDS |= {name[::-1]: (-x, -y, -z) for name, (x, y, z) in _TOWARDS.items()}
_NAMED_WAY = re.compile(r"(?<![a-z])(r/?l|l/?r|a/?p|p/?a|f/?h|h/?f|s/?i)(?![a-z])")


@dataclass(frozen=True, eq=False)
class DicomImage:
    """One slice at one time. Lengths are in mm, along left, posterior and superior."""

    vendor: str
    series: tuple[int, str]
    """Its number, and what tells it from others of that number."""
    pixels: NDArray[np.float32]
    """Rescaled, over (column, row)."""
    corner: Array
    steps: Array
    """(2, 3): to the next column and to the next row."""
    thickness: float
    time: float | None
    """In ms after the trigger."""
    order: int
    is_phase: bool | None
    """None if the tags do not tell."""
    direction: Array | None
    venc: float | None
    """In m/s."""
    unit: str
    """That of the pixels, if they are velocities."""
    phase_ends: tuple[float, float] | None
    """Otherwise the two values that stand for -venc and +venc."""


class _FrameTags:
    """The tags of one frame: its own, those that the frames share, and those of the file."""

    def __init__(self, dataset: Any, frame: int) -> None:
        own = dataset.get("PerFrameFunctionalGroupsSequence") or []
        shared = dataset.get("SharedFunctionalGroupsSequence") or []
        groups = [*own[frame : frame + 1], *shared[:1]]
        items = [
            element.value[0]
            for group in groups
            for element in group
            if element.VR == "SQ" and element.value and not element.is_private
        ]
        self._places = [*items, *groups, dataset]

    def get(self, *keys: str | tuple[int, int]) -> Any:
        """The value of the first of some tags that has one."""
        for key in keys:
            for place in self._places:
                if key in place and not place[key].is_empty:
                    return place[key].value
        return None

    def numbers(self, key: str | tuple[int, int], stored_as: str = "<f8") -> Array | None:
        """A private tag comes as bytes if the file does not give its type."""
        if (value := self.get(key)) is None:
            return None
        raw = np.frombuffer(value, stored_as) if isinstance(value, bytes) else value
        return np.atleast_1d(np.array(raw, float))


def images_in(dataset: Any) -> Iterator[DicomImage]:
    """Those that have a place in the scanner. Reports and screenshots have none."""
    count = int(dataset.get("NumberOfFrames") or 1)
    maker = str(dataset.get("Manufacturer", "")).lower()
    vendor = next((name for words, name in _VENDORS.items() if re.search(words, maker)), "")
    for frame in range(count if "PixelData" in dataset else 0):
        tags = _FrameTags(dataset, frame)
        corner, axes = tags.numbers("ImagePositionPatient"), tags.numbers("ImageOrientationPatient")
        spacing = tags.numbers("PixelSpacing")
        if corner is None or axes is None or spacing is None or dataset.get("SamplesPerPixel") == 3:
            continue
        stored = dataset.pixel_array.reshape(count, dataset.Rows, dataset.Columns)[frame]
        slope = float(tags.get("RescaleSlope") or 1)
        intercept = float(tags.get("RescaleIntercept") or 0)
        direction, venc = _encoding(tags, vendor, np.cross(axes[:3], axes[3:]))
        time = tags.get("NominalCardiacTriggerDelayTime", "TriggerTime")
        unit, phase_ends = _meaning(tags, vendor, intercept, venc)
        yield DicomImage(
            vendor=vendor,
            series=(int(tags.get("SeriesNumber") or 0), str(tags.get("SeriesInstanceUID"))),
            pixels=stored.T.astype(np.float32) * slope + intercept,
            corner=corner,
            steps=axes.reshape(2, 3) * spacing[::-1, None],
            thickness=float(tags.get("SliceThickness") or 0),
            time=None if time is None else float(time),
            order=int(tags.get("TemporalPositionIndex", "InstanceNumber") or 0),
            is_phase=_is_phase(tags),
            direction=direction,
            venc=venc,
            unit=unit,
            phase_ends=phase_ends,
        )


def _is_phase(tags: _FrameTags) -> bool | None:
    for key in ("ComplexImageComponent", "FrameType", "ImageType"):
        value = tags.get(key) or []
        marks = {value} if isinstance(value, str) else set(value)
        if marks & {"VELOCITY", "VELOCITY MAP"} or marks & _PHASE_MARKS > marks & _MAGNITUDE_MARKS:
            return True
        if marks & _MAGNITUDE_MARKS:
            return False
    description = str(tags.get("SeriesDescription") or "")
    return False if re.search(r"(?i)anatomy|(?<![a-z])mag", description) else None


def _encoding(tags: _FrameTags, vendor: str, normal: Array) -> tuple[Array | None, float | None]:
    """The direction in which a velocity is positive, and its venc in m/s."""
    way, venc = None, None
    sequence = str(tags.get("SequenceName", "PulseSequenceName") or "").lower()
    if named := re.search(r"v(\d+)_?(rl|lr|ap|pa|fh|hf|in)?", sequence.partition("_")[2]):
        way, venc = normal if named[2] == "in" else _TOWARDS.get(named[2]), int(named[1]) / 100
    if vendor == "GE" and (stated := tags.numbers(_GE_VENC, "<i2")) is not None:
        venc = abs(stated[0]) / 1000
    if vendor == "Philips" and (stated := tags.numbers(_PHILIPS_VENC, "<f4")) is not None:
        venc = np.abs(stated).max() / 100
        way = np.sign(stated) if len(stated) == 3 and np.count_nonzero(stated) == 1 else None
    if (stated := tags.numbers("VelocityEncodingMaximumValue")) is not None and stated.any():
        venc = abs(stated[0]) / 100
    if (stated := tags.numbers("VelocityEncodingDirection")) is not None and stated.any():
        way = stated / np.linalg.norm(stated)
    if way is None:
        words = _NAMED_WAY.findall(str(tags.get("SeriesDescription") or "").lower())
        way = _TOWARDS[words[0].replace("/", "")] if len(words) == 1 else None
    return None if way is None else np.array(way, float), venc or None


def _meaning(
    tags: _FrameTags, vendor: str, intercept: float, venc: float | None
) -> tuple[str, tuple[float, float] | None]:
    """The unit of the rescaled pixels, or else the ends of their phase. Both may be unknown."""
    if named := re.fullmatch(r"([cm]?m)/s(ec)?", str(tags.get("RescaleType")).strip().lower()):
        return f"{named[1]}/s", None
    if vendor == "GE":
        return "mm/s", None
    spans_venc = venc is not None and abs(intercept / (100 * venc) + 1) < 0.01
    if spans_venc or (vendor == "Philips" and not np.isclose(intercept, -1000 * np.pi, rtol=1e-3)):
        return "cm/s", None
    if intercept < 0:  # The least stored value, 0, is the phase -pi.
        return "", (intercept, -intercept)
    if vendor == "Siemens":
        return "", (-4096, 4096) if tags.get("PixelRepresentation") else (0, 4096)
    return "", None
