"""What a case says about how its files of measurements are read and placed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class ReadOptions:
    """The keys of `MeasurementFile`, which describes each, with their paths resolved."""

    source: Path
    """The first entry of `file`, as the case gives it."""
    vector: bool = True
    """Whether the measured field is a vector."""
    measured: str = ""
    """The name of the measured field or quantity in the case."""
    format: str | None = None
    names: Mapping[str, str | int] = field(default_factory=dict)
    """The keys `columns` and `variables` together."""
    dimensions: Sequence[str] | None = None
    invalid_value: float | None = None
    decimal: str | None = None
    length_unit: str | None = None
    velocity_unit: str | None = None
    value_unit: str | None = None
    time_unit: str | None = None
    pixel_size: float | None = None
    pulse_interval: float | None = None
    scale: float = 1.0
    length_scale: float = 1.0
    time_scale: float = 1.0
    frame_interval: float | None = None
    times: Sequence[float] | None = None
    start_time: float | None = None
    origin: Sequence[float] | None = None
    axes: Sequence[Sequence[float]] | None = None
    flip: Sequence[str] = ()
    components: Sequence[str] | None = None
    mask: Path | None = None
    every: int = 1
    venc: Sequence[float] | None = None
    phase_range: Sequence[float] | None = None
    unwrap: bool = True
    still_tissue: Path | None = None
