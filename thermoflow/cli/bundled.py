"""`thermoflow init`: the bundled cases."""

import tomllib
from pathlib import Path

import thermoflow
from thermoflow.errors import InputError, suggest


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
    target, text = Path(source.name), source.read_bytes()
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists already; add --overwrite to replace it")
    target.write_bytes(text)
    command = "optimize" if "controls" in tomllib.loads(text.decode()) else "simulate"
    return f"Wrote {target}. Run it with: thermoflow {command} {target}"
