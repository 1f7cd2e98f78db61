"""Write docs/reference/ from the code. `make docs` runs this, and a test holds it up to date."""

import inspect
import json
import re
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

import thermoflow
from thermoflow.case.json_schema import json_schema
from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.boundaries import Boundary, Condition
from thermoflow.cli.app import app
from thermoflow.language.descriptions import descriptions
from thermoflow.language.expression import Expression

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "reference"
HEADER = "<!-- `make docs` writes this page from the code. -->"
# The page that explains each table. A table that is not listed has the guide of the one around it.
GUIDES = {
    "mesh": "geometry.md",
    "mesh.parts": "geometry.md#parts",
    "mesh.rounded": "geometry.md#parts",
    "mesh.sizes": "geometry.md#local-sizes-and-wall-layers",
    "mesh.layers": "geometry.md#local-sizes-and-wall-layers",
    "time": "boussinesq.md#schemes",
    "cycle": "case-file.md#cycles",
    "data": "case-file.md#data",
    "flow": "case-file.md#equations",
    "scalars": "case-file.md#equations",
    "weak_terms": "case-file.md#terms-of-your-own",
    "blood": "blood-pump.md#blood",
    "conservation_law": "shocks.md",
    "valves": "assist-pump.md#valves",
    "states": "assist-pump.md#states",
    "averages": "assist-pump.md#means-in-time",
    "lattice": "chemotaxis.md#the-lattice",
    "boundaries": "case-file.md#boundary-conditions",
    "controls": "case-file.md#controls",
    "shape": "shape.md",
    "quantities": "case-file.md#quantities-objective-and-constraints",
    "objective": "case-file.md#quantities-objective-and-constraints",
    "constraints": "optimisation.md#constraints",
    "tracking": "images.md#the-method",
    "measurements": "measurements.md",
    "measurements.synthetic": "measurements.md#trying-an-experiment-before-it-is-made",
    "truth": "measurements.md#trying-an-experiment-before-it-is-made",
    "uncertainty": "uncertainty.md",
    "optimizer": "optimisation.md",
    "continuation": "inverse-problems.md#continuation",
    "surrogate": "optimisation.md#gradients-from-a-coarse-variant",
    "checkpointing": "optimisation.md#checkpoint-schedules",
    "solver": "scaling.md#solvers",
    "output": "commands.md#the-run-folder",
    "output.plots": "commands.md#plots-and-a-film-in-the-report",
}
CASE_KEYS_INTRODUCTION = """\
This page defines every key of a case. [The case file](../case-file.md) explains expressions and
how the tables work together, and [the glossary](../glossary.md) explains the words.

A case may use any consistent units, so a definition gives a key's dimension, such as "a length",
unless it names a unit. NAME in a heading stands for a name of your choice. A key with an empty
default may be left out, and its definition says what then holds."""


def references() -> dict[str, str]:
    """Each file's text, by its name."""
    pages = {"case-keys.md": _case_keys(), "commands.md": _commands(), "python.md": _python()}
    texts = {name: "\n\n".join([HEADER, *parts]) + "\n" for name, parts in pages.items()}
    return texts | {"case.schema.json": json.dumps(json_schema(), indent=1) + "\n"}


def case_tables(
    path: str = "", model: type[BaseModel] = ParsedCase
) -> Iterator[tuple[str, type[BaseModel]]]:
    """The path and the class of a table, and then of all tables within it."""
    yield path, model
    for key, field in model.model_fields.items():
        if inner := _inner_table(field):
            named = ".NAME" if typing.get_origin(field.annotation) is dict else ""
            yield from case_tables(f"{path}.{key}{named}".lstrip("."), inner)
    if model is Boundary:
        yield from case_tables(f"{path}.FIELD", Condition)


def definitions(model: type[BaseModel]) -> dict[str, str]:
    """The definition of each key of a table that is not a table itself."""
    texts = descriptions(model)
    return {key: texts[key] for key, field in model.model_fields.items() if not _inner_table(field)}


def _case_keys() -> Iterator[str]:
    (_, whole_case), *tables = case_tables()
    yield "# Case keys"
    yield CASE_KEYS_INTRODUCTION
    links = [_link_to(path) for path, _ in tables if "." not in path.removesuffix(".NAME")]
    yield f"The tables are {', '.join(links)}. These keys belong to none of them:"
    yield _keys(whole_case)
    for path, model in tables:
        yield f"## `[{path}]`"
        yield f"{_prose(model)} See [the guide](../{_guide(path)})."
        yield _keys(model)


def _link_to(path: str) -> str:
    return f"[`{path.removesuffix('.NAME')}`](#{path.replace('.', '').lower()})"


def _guide(path: str) -> str:
    """A new table without a guide of its own gets the page on case files."""
    table = path.replace(".NAME", "")
    while table and table not in GUIDES:
        table = table.rpartition(".")[0]
    return GUIDES.get(table, "case-file.md")


def _keys(model: type[BaseModel]) -> str:
    rows = []
    for key, definition in definitions(model).items():
        field = model.model_fields[key]
        rows.append((f"`{key}`", _default(field), definition + _choices(field, definition)))
    return _table(("key", "default", "meaning"), rows)


def _choices(field: FieldInfo, definition: str) -> str:
    """A sentence that lists the words which a key takes, unless its definition names them all."""
    words = [f'`"{part}"`' for part in _parts(field.annotation) if isinstance(part, str)]
    if all(word in definition for word in words):
        return ""
    return f" The choices are {', '.join(words[:-1])} and {words[-1]}."


def _inner_table(field: FieldInfo) -> type[BaseModel] | None:
    classes = filter(inspect.isclass, _parts(field.annotation))
    return next((part for part in classes if issubclass(part, BaseModel)), None)


def _parts(annotation: Any) -> Iterator[Any]:
    """The types and the literal words within a type."""
    yield annotation
    arguments = typing.get_args(annotation)
    for argument in (
        arguments[:1] if typing.get_origin(annotation) is typing.Annotated else arguments
    ):
        yield from _parts(argument)


def _default(field: FieldInfo) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(shown, value))}]"
        value = value.tree.value if isinstance(value, Expression) else value
        return f"{value:g}".replace("e-0", "e-") if isinstance(value, float) else json.dumps(value)

    if field.is_required():
        return "required"
    return "" if field.default in (None, "", [], {}) else f"`{shown(field.default)}`"


def _commands() -> Iterator[str]:
    root: Any = typer.main.get_command(app)
    yield "# Commands"
    yield "[Running and results](../commands.md) explains what they share, and what they write."
    for name, command in root.commands.items():
        shown = [option for option in command.params if not option.hidden]
        arguments = [option.metavar for option in shown if option.param_type_name == "argument"]
        yield f"## `{' '.join(['thermoflow', name, *arguments])}`"
        yield " ".join(command.help.split())
        if shown:
            yield _table(("argument", "default", "meaning"), [*map(_parameter, shown)])


def _parameter(option: Any) -> tuple[str, str, str]:
    words = option.opts[:1] * (option.param_type_name == "option") + [option.metavar]
    default = "" if option.default is None or option.default is False else f"`{option.default}`"
    return (
        f"`{' '.join(filter(None, words))}`",
        option.required * "required" or default,
        option.help,
    )


def _python() -> Iterator[str]:
    yield "# Python names"
    yield "These are all the public names of `thermoflow`. [Python](../python.md) shows their use."
    for name in thermoflow.__all__:
        member = getattr(thermoflow, name)
        made = inspect.isfunction(member) or name in ("Case", "Problem")
        yield f"## `{name}{_signature(member) if made else ''}`"
        yield _prose(member)
        if inspect.isclass(member) and not issubclass(member, Exception):
            rows = [(f"`{key}`", text) for key, text in descriptions(member).items()]
            for key, value in vars(member).items():
                if not key.startswith("_"):
                    arguments = _signature(value) if callable(value) else ""
                    rows.append((f"`{key}{arguments}`", _prose(value)))
            yield _table(("member", "meaning"), rows)


def _signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [
        argument.replace(annotation=argument.empty)
        for argument in parameters
        if argument.name != "self"
    ]
    return str(inspect.Signature(bare))


def _prose(owner: Any) -> str:
    return re.sub(r"\s+", " ", owner.__doc__).strip()


def _table(heading: tuple[str, ...], rows: list[Any]) -> str:
    lines = [f"| {' | '.join(row)} |".replace("<", "&lt;") for row in (heading, *rows)]
    return "\n".join([lines[0], "|---" * len(heading) + "|", *lines[1:]])


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for file_name, text in references().items():
        (FOLDER / file_name).write_text(text, encoding="utf-8")
