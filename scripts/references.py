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
GUIDES = {
    "mesh": "geometry.md",
    "time": "boussinesq.md#schemes",
    "cycle": "case-file.md#cycles",
    "data": "case-file.md#data",
    "flow": "case-file.md#equations",
    "scalars": "case-file.md#equations",
    "weak_terms": "case-file.md#terms-of-your-own",
    "blood": "blood-pump.md#blood",
    "lattice": "chemotaxis.md#the-lattice",
    "conservation_law": "shocks.md",
    "boundaries": "case-file.md#boundary-conditions",
    "controls": "case-file.md#controls",
    "shape": "shape.md",
    "constraints": "optimisation.md#constraints",
    "tracking": "images.md#the-method",
    "optimizer": "optimisation.md",
    "continuation": "inverse-problems.md#continuation",
    "checkpointing": "optimisation.md#checkpoint-schedules",
    "solver": "scaling.md#solvers",
}


def references() -> dict[str, str]:
    """Each file's text, by its name."""
    pages = {"case-keys.md": _case_keys(), "commands.md": _commands(), "python.md": _python()}
    texts = {name: "\n\n".join([HEADER, *parts]) + "\n" for name, parts in pages.items()}
    return texts | {"case.schema.json": json.dumps(json_schema(), indent=1) + "\n"}


def _case_keys() -> Iterator[str]:
    yield "# Case keys"
    yield "[The case file](../case-file.md) explains expressions, and how the tables work together."
    yield from _section("", ParsedCase)


def _section(path: str, model: type[BaseModel]) -> Iterator[str]:
    if path:
        guide = GUIDES.get(path.removesuffix(".NAME"))
        yield f"## `[{path}]`"
        yield _prose(model) + f" See [the guide](../{guide})." * bool(guide)
    rows, tables, meanings = [], {}, descriptions(model)
    for key, field in model.model_fields.items():
        parts = [*_parts(field.annotation)]
        if inner := [p for p in parts if inspect.isclass(p) and issubclass(p, BaseModel)]:
            tables[key + ".NAME" * (typing.get_origin(field.annotation) is dict)] = inner[0]
        else:
            words = ", ".join(f'`"{part}"`' for part in parts if isinstance(part, str))
            meaning = f"{words}. " * bool(words) + meanings[key]
            rows.append((f"`{key}`", _default(field), meaning))
    yield _table(("key", "default", "meaning"), rows)
    for key, inner_model in (tables | ({"FIELD": Condition} if model is Boundary else {})).items():
        yield from _section(f"{path}.{key}".lstrip("."), inner_model)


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
