"""The syntax of Abaqus's input files: keyword lines with their data, and the types of element."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from thermoflow.geometry.files.faults import FileFault
from thermoflow.geometry.files.text_files import file_text
from thermoflow.geometry.importing import contents as kinds
from thermoflow.geometry.importing.contents import CellKind

# A keyword line goes on in the next if it ends with a comma, and that one does not hold data.
_KEYWORD = re.compile(r"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?=[^*\n]*=|\s*(?i:generate|internal)\b))*.*)")
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
_SOLIDS = {
    **dict.fromkeys((4, 10), kinds.TETRAHEDRON),
    **dict.fromkeys((5, 13), kinds.PYRAMID),
    **dict.fromkeys((6, 15), kinds.PRISM),
    **dict.fromkeys((8, 20, 27), kinds.HEXAHEDRON),
}
_SHEETS = dict.fromkeys((3, 6), kinds.TRIANGLE) | dict.fromkeys((4, 8, 9), kinds.QUADRILATERAL)
# Each family's pattern, whose group is the number of nodes, and the kind for each such number.
_FAMILIES = (
    (r"(?:[A-Z]*C3D|COH3D|F3D|Q3D|SC)(\d+)", _SOLIDS),
    (r"(?:CPS|CPEG?|CG?AX|[A-Z]*C2D|[A-Z]+CAX|COH2D|D?S|STRI|S?F?M3D|R3D)(\d)", _SHEETS),
    (r"(?:T[23]D|RB?2D|RB3D|RAX|[A-Z]*C1D)(\d)", dict.fromkeys((2, 3), kinds.LINE)),
)


@dataclass(frozen=True)
class Card:
    """A keyword and its options' names in lower case, and the lines that follow it."""

    keyword: str
    options: dict[str, str]
    data: str
    place: str

    def rows(self) -> Iterator[list[str]]:
        for line in self.data.split("\n"):
            if line := line.strip().rstrip(", \t"):
                yield [word.strip() for word in line.replace('"', "").split(",")]


def read_cards(path: Path) -> list[Card]:
    _, *parts = _KEYWORD.split(_with_included(path, ()))
    cards = []
    for line, data in zip(parts[::2], parts[1::2], strict=True):
        keyword, options = _keyword_and_options(line)
        if keyword in ("node", "element") and "input" in options:
            data = _with_included(_beside(path, options["input"]), (path.resolve(),))
        cards.append(Card(keyword, options, data, f"the card '*{line.strip()[:60]}'"))
    return cards


def element_type(name: str) -> tuple[CellKind, int] | None:
    """The shape of a type of element, and its number of nodes. Springs and masses have none."""
    if beam := re.match(r"B[23]([123])", name.upper()):
        return kinds.LINE, 3 if beam[1] == "2" else 2
    for pattern, shapes in _FAMILIES:
        if (found := re.match(pattern, name.upper())) and int(found[1]) in shapes:
            return shapes[int(found[1])], int(found[1])
    return None


def _keyword_and_options(line: str) -> tuple[str, dict[str, str]]:
    keyword, *fields = _FIELD.findall(line) or [""]
    pairs = (field.partition("=") for field in fields)
    options = {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}
    return " ".join(keyword.lower().split()), options


def _with_included(path: Path, within: tuple[Path, ...]) -> str:
    """A file's text without comments, and with each file that it includes in its place."""
    if path.resolve() in within:
        raise FileFault(f"{path.name} includes itself; remove that *Include")

    def included(line: re.Match[str]) -> str:
        name = _keyword_and_options(line[0])[1].get("input", "")
        return _with_included(_beside(path, name, *within), (*within, path.resolve()))

    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", file_text(path))
    return re.sub(r"(?im)^[ \t]*\*include\b.*", included, text)


def _beside(path: Path, name: str, *others: Path) -> Path:
    """The file that another names. It may lie beside that one, or beside those that include it."""
    places = (file.parent / name.replace("\\", "/") for file in (path, *others))
    if (found := next(filter(Path.is_file, places), None)) is None:
        raise FileFault(f"it includes '{name}', which is missing; put that beside it")
    return found
