"""The unit of length that a STEP or IGES file states."""

import re
from pathlib import Path

STEP, IGES = (".step", ".stp"), (".iges", ".igs")
MILLIMETRES = {"m": 1000.0, "cm": 10.0, "mm": 1.0, "um": 0.001, "inch": 25.4}
_PREFIXES = {"$": "m", "CENTI": "cm", "MILLI": "mm", "MICRO": "um", "DECI": "dm", "KILO": "km"}
_SPELLINGS = {"in": "inch", "millimetre": "mm", "centimetre": "cm", "metre": "m"}


def states_unit(path: Path) -> bool:
    return path.suffix.lower() in (*STEP, *IGES)


def stated_unit(path: Path) -> str | None:
    """Its short name, such as "mm". Those of an assembly that has several are listed."""
    text = path.read_bytes().decode("latin-1")
    units = _step_units(text) if path.suffix.lower() in STEP else _iges_units(text)
    units = [unit.lower().replace("meter", "metre") for unit in units]
    return " and ".join(dict.fromkeys(_SPELLINGS.get(unit, unit) for unit in units)) or None


def _step_units(text: str) -> list[str]:
    """Those that its shapes are given in. An inch, say, is itself defined by another unit."""
    text = re.sub(r"\s+", "", text)
    contexts = re.findall(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\(\(([^)]*)\)", text)
    assigned = {label for context in contexts for label in context.split(",")}
    units = []
    for label, entity in re.findall(r"(#\d+)=\(([^;]*LENGTH_UNIT\(\)[^;]*);", text):
        derived = re.search(r"CONVERSION_BASED_UNIT\('([^']*)'", entity)
        metric = re.search(r"SI_UNIT\(\.?(\w+|\$)\.?,\.METRE", entity)
        if label in assigned and derived:
            units.append(derived[1])
        elif label in assigned and metric:
            units.append(_PREFIXES.get(metric[1], f"{metric[1]}metre"))
    return units


def _iges_units(text: str) -> list[str]:
    """The global section has G in column 73, and in it the unit's number and then its name."""
    section = "".join(line[:72].rstrip() for line in text.splitlines() if line[72:73] == "G")
    return re.findall(r",\s*\d+,\s*\dH(MM|CM|UM|KM|M|INCH|IN|FT|MI|MIL|UIN),", section)[-1:]
