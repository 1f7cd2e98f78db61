"""The units that a case gives in `output.units`, on the report's labels."""

import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from matplotlib.figure import Figure

# The key of `output.units` for each label that is not one itself.
_KEYS = {
    **dict.fromkeys(("x", "y", "z", "distance along the boundary"), "length"),
    **dict.fromkeys(("wall shear stress", "tawss"), "wall_shear"),
    "t": "time",
    "speed": "velocity",
    "pressure less its median": "pressure",
}


@dataclass(frozen=True)
class Units:
    """The unit of each name that has one. They are text, and nothing is converted."""

    given: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of_case(cls, text: str) -> "Units":
        """From the text of a case file. Those of length and time imply two more."""
        given = {}
        with suppress(tomllib.TOMLDecodeError):  # The rest of the report needs no case.
            given = tomllib.loads(text).get("output", {}).get("units", {})
        implied = {}
        if time := given.get("time"):
            implied["vorticity"] = f"1/{time}"
            if length := given.get("length"):
                implied["velocity"] = f"{length}/{time}"
        return cls(implied | given)

    def only(self, *names: str) -> "Units":
        return Units({name: unit for name, unit in self.given.items() if name in names})

    def of(self, label: str) -> str:
        """The unit, or nothing. A component such as `force[0]` has that of its vector."""
        name = label.partition("[")[0]
        return self.given.get(name) or self.given.get(_KEYS.get(name, name), "")

    def label(self, label: str) -> str:
        return f"{label} ({unit})" if (unit := self.of(label)) else label

    def equation(self, name: str, value: float) -> str:
        """Such as "t = 0.5 s"."""
        return f"{name} = {value:.4g} {self.of(name)}".rstrip()

    def add_to(self, figure: Figure) -> Figure:
        """Put them on the labels of a figure's axes and colour bars."""
        for axes in figure.axes:
            for axis in filter(None, (axes.xaxis, axes.yaxis, getattr(axes, "zaxis", None))):
                axis.label.set(text=self.label(axis.label.get_text()), parse_math=False)
        return figure


NO_UNITS = Units()
