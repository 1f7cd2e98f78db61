"""Double frames, as a PIV camera takes them, told by their names: run_001_a, run_001_b, ..."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from thermoflow.case.data.frames import natural_key
from thermoflow.core.errors import InputError

# A letter or a whole number, either of which may mark the first exposure or the second.
_MARK = re.compile(r"[ab]|[0-9]+")
_LETTERS, _NUMBERS = {"a", "b"}, ({"0", "1"}, {"1", "2"})
Shots = dict[str, dict[str, Path]]
"""Files by what their names have in common, and then by the mark of their exposure."""


def double_frames(files: list[Path]) -> list[Path] | None:
    """The files pair by pair, if they are two pairs or more.

    The names of a pair differ in an a and a b, or in a last number that is 0 and 1, or 1 and 2.
    """
    for shots in _groupings(files):
        whole = [shot for shot in shots.values() if len(shot) == 2]
        single = [file for shot in shots.values() if len(shot) == 1 for file in shot.values()]
        if len(whole) >= 2 and not single:
            return [shot[mark] for shot in whole for mark in sorted(shot)]
        if single and len(whole) >= len(single) and "a" in whole[0]:
            raise InputError(
                f"{single[0]} has no partner, though the other files are pairs of a and b; add it, "
                "leave this one out, or give --no-paired if they are one film"
            )
    return None


def _groupings(files: list[Path]) -> Iterator[Shots]:
    """One for each place at which the names have just two marks: letters first, from the end."""
    files = sorted(files, key=natural_key)
    names = [str(file.with_suffix("")).casefold() for file in files]
    marks = [list(_MARK.finditer(name))[::-1] for name in names]
    places = list(zip(*marks, strict=False))
    lettered = [found for found in places if {mark.group() for mark in found} == _LETTERS]
    numbered = [found for found in places[:1] if {mark.group() for mark in found} in _NUMBERS]
    for found in lettered + numbered:
        shots: Shots = defaultdict(dict)
        for file, name, mark in zip(files, names, found, strict=True):
            shots[f"{name[: mark.start()]}*{name[mark.end() :]}"][mark.group()] = file
        if sum(map(len, shots.values())) == len(files):
            yield shots
