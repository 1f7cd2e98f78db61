"""Units as instruments spell them, and the conversion of a file's values to SI."""

import re
import unicodedata
from dataclasses import dataclass, replace

import numpy as np

from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.stamps import SINCE

AS_GIVEN = "case"
"""The unit of numbers that are in the case's units already."""
LENGTHS = {"m": 1.0, "dm": 0.1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "km": 1e3}
LENGTHS |= {"in": 0.0254, "ft": 0.3048}
TIMES = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
_PRESSURES = {"pa": 1.0, "hpa": 1e2, "kpa": 1e3, "mbar": 1e2, "bar": 1e5, "psi": 6894.757293168}
_PRESSURES |= {"mmhg": 133.322387415, "torr": 101325 / 760, "cmh2o": 98.0665, "mmh2o": 9.80665}
_PRESSURES |= {"atm": 101325.0, "n/m2": 1.0, "dyn/cm2": 0.1}
_VOLUMES = {"m3": 1.0, "l": 1e-3, "ml": 1e-6, "cm3": 1e-6, "cc": 1e-6, "ul": 1e-9, "mm3": 1e-9}
_VOLUMES |= {"m2": 1.0, "cm2": 1e-4, "mm2": 1e-6}  # In two dimensions.
# A scalar's equation holds on any scale of temperature or concentration, so these are left alone.
_UNCONVERTED = ("k", "c", "degc", "kg/m3", "mol/m3", "kg/s", "n", "w", "j")
_AMOUNT = "[kmunp]?(g|mol)"
_ALSO_UNCONVERTED = re.compile(
    rf"{_AMOUNT}/({_AMOUNT}|[dmu]?l|[dcm]?m3)|pp[mbt]v?|(vol|wt)?\.?%(vol|rh)?|psu|degf"
)
_MOLAR = re.compile(r"([munp])M")  # In lower case, these would be lengths.
_SPELLINGS = {
    r"micron": "um",
    r"inch(es)?": "in",
    r"f(oo|ee)t": "ft",
    r"pix(el)?": "px",
    r"(\w*)met(er|re)": r"\1m",
    r"(\w*)sec(ond)?": r"\1s",
    r"(\w*)lit(er|re)": r"\1l",
    r"minute": "min",
    r"h(ou)?r": "h",
    r"day": "d",
    r"pascal": "pa",
    r"kelvin": "k",
    r"(deg(rees?)?_?)?celsius|degrees?_?c": "degc",
    r"frame|dt|deltat": "frame",
}
_PREFIXES = {"milli": "m", "centi": "c", "micro": "u", "nano": "n", "kilo": "k"}
_NO_UNIT = ("", "-", "1", "none", "a.u.", "dimensionless")


def spelled(unit: str) -> str:
    """A unit's short form: "Millimeters per second" and "mm s^-1" are both "mm/s"."""
    text = unicodedata.normalize("NFKC", unit).strip(" []()").lower().split(SINCE)[0]
    text = text.replace("\N{GREEK SMALL LETTER MU}", "u").replace("\N{MINUS SIGN}", "-")
    text = re.sub(r"\^|\*\*|[{}]", "", text.replace("\N{DEGREE SIGN}", "deg"))
    text = re.sub(r"^(\w+?)[\s.*·]*(s|sec|second|min|h|frame)-1$", r"\1/\2", text)
    text = re.sub(r"[\s_]per[\s_]", "/", text).replace(" ", "")
    for prefix, letter in _PREFIXES.items():
        text = re.sub(f"{prefix}(?=met|sec|lit)", letter, text)
    return "/".join(map(_short_word, text.split("/")))


def _short_word(word: str) -> str:
    for pattern, short in _SPELLINGS.items():
        if found := re.fullmatch(f"(?:{pattern})s?", word):
            return found.expand(short)
    return word


def is_unit(text: str) -> bool:
    """Whether some text is a unit that is known here."""
    known = {*LENGTHS, *TIMES, *_PRESSURES, *_VOLUMES, *_UNCONVERTED, "px", "frame"}
    unit = spelled(text)
    return unit in known or set(unit.split("/")) <= known


def to_si(found: FileValues, options: ReadOptions) -> tuple[FileValues, str]:
    """The values in SI, or as they are where no unit is named; and a sentence that says which."""
    converter = _Converter(found, options)
    dimension, count = found.sites.shape[1], found.values.shape[1]
    lengths = [converter.length(axis) for axis in range(dimension)]
    lengths += lengths[:1] * (3 - dimension) or [1.0] * (3 - dimension)
    factors = np.array([converter.value(f"value{i}", i) for i in range(count)])
    deviations = found.deviations
    if deviations is not None:
        own = [f"deviation{i}" if f"deviation{i}" in found.units else None for i in range(count)]
        deviations = deviations * [
            converter.value(role, i) if role else factors[i] for i, role in enumerate(own)
        ]
    converted = replace(
        found,
        sites=found.sites * lengths[:dimension],
        times=None if found.times is None else found.times * converter.time(),
        values=found.values * factors,
        deviations=deviations,
        window=None if found.window is None else found.window * lengths,
        spacing=None if found.spacing is None else found.spacing * lengths,
    )
    return converted, converter.account()


@dataclass
class _Converter:
    """The factor to SI of each role in a file. The case's word overrules the file's."""

    found: FileValues
    options: ReadOptions

    def __post_init__(self) -> None:
        self._used: dict[str, None] = {}

    def account(self) -> str:
        return "; ".join(self._used)

    def length(self, axis: int) -> float:
        unit = self._unit("xyz"[axis], self.options.length_unit, "xyz")
        factor = self._metres(unit, axis) if unit else 1.0
        return self._note("lengths", unit, factor, "m", "length_unit", "mm")

    def time(self) -> float:
        unit = self._unit("t", self.options.time_unit)
        factor = TIMES.get(unit) if unit else 1.0
        if unit == "frame":
            factor = self._needed(
                self.options.frame_interval, "times count frames", "frame_interval"
            )
        return self._note("times", unit, factor, "s", "time_unit", "ms")

    def value(self, role: str, component: int) -> float:
        siblings = [f"value{i}" for i in range(3)]
        if not self.options.vector:
            unit = self._unit(role, self.options.value_unit or self.options.velocity_unit)
            factor, target = self._scalar(unit) if unit else (1.0, "")
            return self._note("values", unit, factor, target, "value_unit", "kPa")
        unit = self._unit(role, self.options.velocity_unit or self.options.value_unit, siblings)
        factor = self._speed(unit, component) if unit else 1.0
        return self._note("velocities", unit, factor, "m/s", "velocity_unit", "mm/s")

    def _unit(self, role: str, stated: str | None, siblings: "list[str] | str" = "") -> str:
        """A column without a unit has that of the others of its kind."""
        units = self.found.units
        named = stated or next((units[name] for name in (role, *siblings) if name in units), "")
        molar = _MOLAR.fullmatch(re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", named))
        if molar and not self.options.vector and role.startswith(("value", "deviation")):
            return f"{molar[1]}mol/l"
        return "" if (unit := spelled(named)) in (*_NO_UNIT, AS_GIVEN) else unit

    def _metres(self, unit: str, axis: int) -> float | None:
        if unit != "px":
            return LENGTHS.get(unit)
        own = self.found.pixel_size[min(axis, 1)] if self.found.pixel_size else None
        return self._needed(self.options.pixel_size or own, "it is in pixels", "pixel_size")

    def _speed(self, unit: str, component: int) -> float | None:
        """A length alone is the displacement between the two images of a pair."""
        length, _, time = unit.partition("/")
        if (metres := self._metres(length, component)) is None:
            return None
        if time not in ("", "frame"):
            return metres / TIMES[time] if time in TIMES else None
        interval = self.options.pulse_interval or self.found.pulse_interval
        return metres / self._needed(
            interval, f"it holds displacements in {unit}", "pulse_interval"
        )

    def _scalar(self, unit: str) -> tuple[float | None, str]:
        amount, _, time = unit.partition("/")
        if unit in _PRESSURES:
            return _PRESSURES[unit], "Pa"
        if amount in _VOLUMES and (not time or time in TIMES):
            target = ("m2" if amount.endswith("2") else "m3") + ("/s" if time else "")
            return _VOLUMES[amount] / TIMES.get(time, 1.0), target
        if amount in LENGTHS and (not time or time in TIMES):
            return LENGTHS[amount] / TIMES.get(time, 1.0), "m/s" if time else "m"
        is_known = unit in _UNCONVERTED or _ALSO_UNCONVERTED.fullmatch(unit)
        return (1.0 if is_known else None), unit

    def _needed(self, number: float | None, reason: str, key: str) -> float:
        if not number:
            meaning = {
                "pixel_size": "a pixel's width in metres",
                "pulse_interval": "the seconds between the two images of a pair",
                "frame_interval": "the seconds between frames",
            }
            raise InputError(f"{self.found.path}: {reason}; set `{key}` to {meaning[key]}")
        return number

    def _note(
        self, what: str, unit: str, factor: float | None, target: str, key: str, example: str
    ) -> float:
        if factor is None:
            raise InputError(
                f"{self.found.path}: '{unit[:30]}' is not a known unit of {what}; set `{key}` to "
                f'one such as "{example}", or to "{AS_GIVEN}" if they are in the case\'s units'
            )
        if not unit:
            self._used[f"{what} in the case's units"] = None
        elif factor == 1:
            self._used[f"{what} in {target}"] = None
        else:
            self._used[f"{what} in {unit}, times {factor:.6g} for {target}"] = None
        return factor
