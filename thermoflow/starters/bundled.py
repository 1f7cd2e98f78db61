"""The bundled cases, which `thermoflow init` lists and copies."""

import tomllib
from pathlib import Path

import thermoflow
from thermoflow.core.errors import InputError, suggest


def bundled_cases() -> dict[str, Path]:
    paths = sorted((Path(thermoflow.__file__).parent / "cases").glob("*/*.toml"))
    return {f"{path.parent.name}/{path.stem}": path for path in paths}


def list_cases() -> str:
    titles = {
        name: tomllib.loads(path.read_text(encoding="utf-8"))["title"]
        for name, path in bundled_cases().items()
    }
    width = max(map(len, titles))
    lines = [f"{name:<{width}}  {title}" for name, title in titles.items()]
    return "\n".join([*lines, "", "Copy one here with, for example: thermoflow init pinwheel"])


def copy_case(name: str, overwrite: bool) -> str:
    cases = bundled_cases()
    short = {path.stem: path for path in cases.values()}
    if (source := (cases | short).get(name.removesuffix(".toml"))) is None:
        raise InputError(f"there is no bundled case '{name}'; {suggest(name, short)}")
    table = tomllib.loads(source.read_text(encoding="utf-8"))
    others = {data["case"] for data in table.get("data", {}).values() if "case" in data}
    others |= {table["mesh"]["file"]} if "file" in table["mesh"] else set()
    files = {Path(file): source.with_name(file).read_bytes() for file in (source.name, *others)}
    for target, text in files.items():
        shared = target.name in others and target.is_file() and target.read_bytes() == text
        if target.exists() and not (overwrite or shared):
            raise InputError(f"{target} exists already; add --overwrite to replace it")
    for target, text in files.items():
        target.write_bytes(text)
    command = "optimize" if {"controls", "shape"} & table.keys() else "simulate"
    written = " and ".join(map(str, files))
    return f"Wrote {written}. Run it with: thermoflow {command} {source.name}"
