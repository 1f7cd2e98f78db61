"""Tables that flow solvers write in brackets, rewritten as plain lines of cells.

Lines keep their numbers wherever the file has a line for each sample.
"""

import re
from pathlib import Path

from thermoflow.core.errors import InputError

_FOAM_COMMENT = re.compile(r"//.*|/\*[\s\S]*?\*/|FoamFile\s*\{[^}]*\}")
_FOAM_START = re.compile(r"[\w\s{};]*\((?=\s*\(\s*[-+.\d])")
_FOAM_ENTRY = re.compile(r"\s*\(\s*([^\s()]+)(?:\s+([^\s()]+)|\s*\(([^()]*)\))\s*\)")


def plain_lines(text: str, path: Path) -> tuple[str, str]:
    """The text, and what one of its lines is in the file: a "line", or an "entry"."""
    if re.match(r"\s*\(\s*\(\s*[^\s()]+\s+transient\b", text):
        return _fluent_profile(text, path), "entry"
    code = _FOAM_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
    if start := _FOAM_START.match(code):
        return _foam_table(code, start.end(), path)
    if re.search(r"(?m)^\(\(xy/key/label\b", text):  # Fluent's plots.
        text = re.sub(r'(?m)^\(labels (".*")\)', r"\1", text)
        return re.sub(r"(?m)^[()].*", "", text), "line"
    # Fluent's transient tables begin with a name, the numbers of columns and lines, and a switch.
    text = re.sub(r"\A(\s*)[A-Za-z]\S* +\d+ +\d+ +[01] *(?=\n\s*[A-Za-z])", r"\1", text)
    # Its reports put their headings in brackets, as OpenFOAM's do their vectors.
    text = re.sub(r'(?m)^\((".*")\)[ \t]*$', r"\1", text)
    vectors = re.compile(r"(?m)^[ \t]*[-+.\d][-+.\deE \t]*\([-+.\deE \t()]*\)[-+.\deE \t]*$")
    return vectors.sub(lambda line: re.sub(r"[()\t]", " ", line[0]), text), "line"


def _fluent_profile(text: str, path: Path) -> str:
    """`((name transient count periodic) (time ...) (field ...))`, a list for each column."""
    lists = [words.split() for words in re.findall(r"\(([^()]*)\)", text)]
    if sum(words[1:2] == ["transient"] for words in lists) > 1:
        raise InputError(f"{path}: it holds several of Fluent's profiles; give each a file")
    head, *columns = [words for words in lists if words] or [[]]
    count = "".join(head[2:3])
    for name, *values in columns:
        if str(len(values)) != count:
            raise InputError(
                f"{path}: '{name}' has {len(values)} values, but the profile's first line says "
                f"{count}; match them"
            )
    return "\n".join(map("\t".join, zip(*columns, strict=True)))


def _foam_table(code: str, position: int, path: Path) -> tuple[str, str]:
    """`((time value) ...)`, in which a value may be a vector."""
    rows, line = list[tuple[int, str]](), code.count("\n", 0, position)
    while entry := _FOAM_ENTRY.match(code, position):
        line += entry[0].count("\n")
        rows.append((line, "\t".join([entry[1], *(entry[2] or entry[3]).split()])))
        position = entry.end()
    if not (rest := code[position:].lstrip()).startswith(")"):
        line = code.count("\n", 0, len(code) - len(rest)) + 1
        raise InputError(
            f"{path}: line {line}: expected (time value) or the table's ')'; correct it"
        )
    if len(lines := dict(rows)) < len(rows):
        return "\n".join(row for _, row in rows), "entry"
    return "\n".join(lines.get(number, "") for number in range(line + 1)), "line"
