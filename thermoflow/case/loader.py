"""Read a case file, apply overrides and validate it, reporting every mistake at once."""

import copy
import re
import tomllib
import typing
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from thermoflow.case.checks import problems as checks
from thermoflow.case.data.frames import Frames, Stacks, read_frames
from thermoflow.case.data.measured import PATH_KEYS
from thermoflow.case.data.shape_series import ShapeSeries, find_shapes
from thermoflow.case.implied import with_implied, with_written_keys
from thermoflow.case.schema import FORMAT_VERSION, ParsedCase
from thermoflow.case.sections.boundaries import Condition
from thermoflow.case.timing.law_step import with_step
from thermoflow.case.timing.moments import misplaced_frames
from thermoflow.case.timing.signals import Waveform, read_waveform
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import CaseError, InputError, nearest, suggest
from thermoflow.language.expression import Expression, ExpressionError, parse
from thermoflow.readers.text import read_text, resolve

Table = dict[str, Any]
Location = tuple[str | int, ...]
_FILE_KEYS = {"file", "tags", "directory", "case", "images", "mask", "shapes", *PATH_KEYS}


@dataclass(frozen=True)
class CaseFile:
    """A valid case, with where it came from and its TOML table after the overrides."""

    path: Path
    table: Table
    case: ParsedCase
    waveforms: dict[str, Waveform]
    frames: dict[str, Frames]
    settled: Table = field(default_factory=dict)
    """Changes to the table that were chosen from the data. `case` has them."""
    shapes: dict[str, ShapeSeries] = field(default_factory=dict)
    stacks: Stacks = field(default_factory=dict, compare=False)
    """The images that it and its variants have read. They share this, so none is read twice."""

    @property
    def doubts(self) -> list[Doubt]:
        """What was assumed in reading its tables."""
        return [
            Doubt("table", f"data.{name}.file: {note}")
            for name, waveform in self.waveforms.items()
            for note in waveform.notes
        ]

    def resolve(self, name: str) -> Path:
        """Paths in a case file are relative to it."""
        return resolve(self.path.parent, name)


def load(path: Path, overrides: Sequence[str] = ()) -> CaseFile:
    """Read a case file. Each override is "key.path=value"."""
    table = read_toml(path)
    for override in overrides:
        apply_override(table, override)
    return from_table(table, path)


def read_toml(path: Path) -> Table:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: {_explain_syntax(str(error), text)}") from None


def from_table(
    table: Table, path: Path, cross_check: bool = True, stacks: Stacks | None = None
) -> CaseFile:
    """Validate a case given as nested dictionaries, as if it had been read from `path`."""
    table = composed(table)
    version = table.get("version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise CaseError(
            f"version: this thermoflow reads version = {FORMAT_VERSION}, not {version!r}; "
            "correct it, or upgrade thermoflow"
        )
    written, problems, dropped = _validate(table)
    if written is None:
        raise CaseError(*dict.fromkeys(problems))
    case, waveforms, frames, shapes = with_implied(with_step(written)), {}, {}, {}
    stacks = {} if stacks is None else stacks
    if cross_check:
        found = checks.find_problems(case, path.parent, dropped)
        problems += [with_written_keys(problem, written) for problem in found]
        for name, data in case.data.items():
            if any(problem.startswith(f"data.{name}") for problem in problems):
                continue
            try:
                if data.file:
                    waveforms[name] = read_waveform(
                        name, data, resolve(path.parent, data.file), case
                    )
                elif data.images:
                    still = case.time.steady or data.at is not None
                    frames[name] = read_frames(data, path.parent, 1 if still else 2, stacks)
                elif data.shapes:
                    shapes[name] = find_shapes(data, path.parent, case.time)
            except InputError as error:
                key = "file: " if data.file else ""  # Any other error begins with its own key.
                problems.append(f"data.{name}.{key}{error}")
        problems = problems or [*misplaced_frames(case, frames)]
    if problems:
        raise CaseError(*dict.fromkeys(problems))
    table = {"version": FORMAT_VERSION, **table}
    return CaseFile(path, table, case, waveforms, frames, shapes=shapes, stacks=stacks)


def apply_override(table: Table, override: str) -> None:
    """Set a key by "key.path=value", or remove one by "key.path-"."""
    key, equals, text = override.partition("=")
    removes = not equals and key.rstrip().endswith("-")
    names = composed(_key_path(key.rstrip()[:-1] if removes else key))
    if not names or not (equals or removes):
        raise InputError(
            f"--set {override}: write key.path=value, as in --set mesh.cells=16, or to remove a "
            "key end it with a minus, as in --set cycle.beats-"
        )
    for depth, name in enumerate(names, 1):
        if removes and name not in table:
            raise InputError(f"--set {override}: the case has no '{name}'; {suggest(name, table)}")
        if depth < len(names):
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                raise InputError(
                    f"--set {override}: '{name}' holds a value, not keys; set it whole"
                )
    if removes:
        del table[names[-1]]
    else:
        table[names[-1]] = _value(text)


def composed(value: Any, place: str = "") -> Any:
    """A part of a case, with each letter and its accent as one character, as in a file's text.

    `place` is its dotted key. Paths stay as they are, since a file system may tell the two apart.
    """
    if isinstance(value, dict):
        return {composed(key): composed(entry, f"{place}.{key}") for key, entry in value.items()}
    if isinstance(value, list):
        return [composed(entry, place) for entry in value]
    is_path = place.rpartition(".")[2] in _FILE_KEYS and not place.endswith("mesh.mask")
    return unicodedata.normalize("NFC", value) if isinstance(value, str) and not is_path else value


def _key_path(key: str) -> list[str]:
    """The names in a dotted key of TOML; none if it is no such key."""
    try:
        nested = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        return []
    names = []
    while nested and isinstance(nested, dict):
        name, nested = next(iter(nested.items()))
        names.append(name)
    return names


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text.strip()


def _explain_syntax(message: str, text: str) -> str:
    found = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
    cure = "text and expressions need double quotes"
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        cure = 'replace the typographic quotes by plain ones (")'
    elif "overwrite" in message or "twice" in message:
        cure = "give each key and each table once"
    elif re.search(r"=\s*-?\d+,\d", line):
        cure = "write decimals with a point"
    return f"not valid TOML: {message}{f': {line[:100]}' if line else ''}; {cure}"


def _validate(table: Table) -> tuple[ParsedCase | None, list[str], list[Location]]:
    """The case, the schema's complaints, and what was dropped to get past them.

    A misspelt key is renamed and a bad value dropped, so that the checks across keys can still
    look at all the rest.
    """
    table = copy.deepcopy(table)
    problems: list[str] = []
    dropped: list[Location] = []
    while True:
        try:
            return ParsedCase.model_validate(table, context=_parameters(table)), problems, dropped
        except ValidationError as failure:
            errors = failure.errors()
        # Unknown keys go first: once renamed, they may be the missing ones.
        unknown = [error for error in errors if error["type"] == "extra_forbidden"]
        for error in unknown or errors:
            location = error["loc"]
            if error["type"] != "missing" or not any(
                d[: len(location)] == location for d in dropped
            ):
                problems.append(_explain(error))
        for error in unknown or errors:
            if not _repair(table, error, dropped):
                return None, problems, dropped


def _parameters(table: Table) -> dict[str, Expression]:
    parsed = {}
    if isinstance(table.get("parameters"), dict):
        for name, source in table["parameters"].items():
            with suppress(ExpressionError):
                parsed[name] = parse(source)
    return parsed


def _repair(table: Table, error: ErrorDetails, dropped: list[Location]) -> bool:
    """Rename or remove what the error is about; False if the case cannot do without it."""
    location = error["loc"][:-1] if error["type"] == "missing" else error["loc"]
    if not location:
        return False
    parent, depth = table, 0
    while depth < len(location) - 1 and isinstance(parent.get(str(location[depth])), dict):
        parent, depth = parent[str(location[depth])], depth + 1
    key = str(location[depth])
    if key not in parent:
        return True
    value = parent.pop(key)
    meant = nearest(key, _keys_at(location[:-1])) if error["type"] == "extra_forbidden" else None
    if meant and meant not in parent:
        parent[meant] = value
    else:
        dropped.append(location[: depth + 1])
    return True


def _keys_at(location: Location) -> list[str]:
    """The keys that the schema allows in the table at a location."""
    kind: Any = ParsedCase
    for part in location:
        if typing.get_origin(kind) is dict:
            kind = typing.get_args(kind)[1]
        elif part in kind.model_fields:
            kind = kind.model_fields[part].annotation
        else:
            return list(Condition.model_fields)
        if type(None) in typing.get_args(kind):
            kind = typing.get_args(kind)[0]
    return list(kind.model_fields) if issubclass(kind, BaseModel) else []


def _explain(error: ErrorDetails) -> str:
    location, value = error["loc"], error["input"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)[1:]
    match error["type"]:
        case "extra_forbidden":
            problem = f"unknown key; {suggest(str(location[-1]), _keys_at(location[:-1]))}"
        case "missing":
            problem = "missing; add it" + (f" as a [{key}] table" if len(location) == 1 else "")
        case "value_error":
            problem = str(error["ctx"]["error"])
        case "model_type" if len(location) == 2 and location[1] in _keys_at(location):
            problem = f"that table needs a name of your choice; write [{location[0]}.NAME]"
        case "model_type" | "dict_type":
            problem = f"expected a table of keys, such as [{key}], not {value!r}"
        case "too_short":
            problem = f"expected at least {error['ctx']['min_length']} value(s), not {value!r}"
        case "too_long":
            problem = f"expected at most {error['ctx']['max_length']} value(s), not {value!r}"
        case _:
            problem = f"{error['msg'].replace('Input should', 'must')}, not {value!r}"
    return f"{key}: {problem}"
