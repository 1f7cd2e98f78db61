"""The check that the last beat of a cycle repeats the one before."""

from collections.abc import MutableMapping

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.elements.goals.beats import BeatChange
from thermoflow.elements.model.discretisation import Discretisation

Arrays = MutableMapping[str, Array]
_FLOW = "beat"


class Repetition:
    """It measures the flow, and each scalar that the count of beats does not wait for.

    What has been seen of each is its change over the beat, and its largest size within that.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        self._case = case = discretisation.case
        self._scalars = {
            f"beat_of_{name}": name
            for name in case.scalars
            if not (case.unknowns[name].periodic or name in case.renewed)
        }
        self._changes = {_FLOW: BeatChange(discretisation)}
        for key, name in self._scalars.items():
            self._changes[key] = BeatChange(discretisation, [name])
        self._has_begun = False

    def record(self, step: int, arrays: Arrays) -> None:
        self._has_begun |= not step
        if not self._has_begun:  # A resumed run has not seen the beat begin.
            return
        for key, change in self._changes.items():
            change.record(last=step in (0, self._case.time.steps))
            arrays[f"{key}_change"] = np.array([change.latest if step else np.nan])
            arrays[f"{key}_sizes"] = change.largest

    def recall(self, arrays: Arrays) -> None:
        """After a resume, see how the last beat began. Its step 0 must be shown."""
        self._has_begun = True
        for key, change in self._changes.items():
            change.record(last=True)
            change.largest = arrays.get(f"{key}_sizes", change.largest)

    def doubts(self, arrays: Arrays) -> list[Doubt]:
        cycle, messages = self._case.cycle, []
        assert cycle
        if (change := arrays[f"{_FLOW}_change"].item()) > cycle.tolerance:
            limit = "max_beats" if cycle.beats == "auto" else "beats"
            messages.append(
                f"the last beat still changes the flow by {change:.2g}; raise cycle.{limit}"
            )
        for key, name in self._scalars.items():
            if (change := arrays.get(f"{key}_change", np.zeros(1)).item()) > cycle.tolerance:
                messages.append(
                    f"the last beat still changes {name} by {change:.2g}; a scalar can take many "
                    "more beats to repeat than its flow, so give cycle.beats a higher number"
                )
        return [Doubt("not_periodic", message) for message in messages]
