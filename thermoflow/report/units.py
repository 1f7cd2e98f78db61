"""The units that a case gives in `output.units`, on the report's labels."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from matplotlib.figure import Figure

from thermoflow.report.case_text import as_table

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
        """From a case file's text. Some units imply others, and a probe has its field's."""
        case = as_table(text)
        given, implied = case.get("output", {}).get("units", {}), {}
        if time := given.get("time"):
            implied["vorticity"] = f"1/{time}"
            if length := given.get("length"):
                implied["velocity"] = f"{length}/{time}"
        if pressure := given.get("pressure"):
            implied["wall_shear"] = pressure
        known = implied | given
        for name, quantity in case.get("quantities", {}).items():
            probed = re.fullmatch(r"(\w+)(\[\d\])?", str(quantity.get("value")).strip())
            if probed and probed[1] in known:
                implied[name] = known[probed[1]]
        return cls(implied | given)

    def only(self, *names: str) -> "Units":
        return Units({name: unit for name, unit in self.given.items() if name in names})

    def of(self, label: str) -> str:
        """The unit, or nothing. A component such as `force[0]` has that of its vector."""
        name = label.partition("[")[0]
        candidates = (name, _KEYS.get(name, name), name.removesuffix("_deviation"))
        return next((self.given[own] for own in candidates if self.given.get(own)), "")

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
