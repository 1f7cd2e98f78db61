"""Options of `sbatch`: reading those that a user gives, and writing them into a script."""

import re
from collections.abc import Iterator, Mapping, Sequence

from thermoflow.core.errors import InputError, nearest

Options = Mapping[str, str | None]
"""Values by the long names of their options. One that takes no value has None."""

_LONG_NAMES = {
    "a": "array",
    "A": "account",
    "b": "begin",
    "B": "extra-node-info",
    "c": "cpus-per-task",
    "C": "constraint",
    "d": "dependency",
    "D": "chdir",
    "e": "error",
    "F": "nodefile",
    "G": "gpus",
    "H": "hold",
    "i": "input",
    "J": "job-name",
    "k": "no-kill",
    "L": "licenses",
    "m": "distribution",
    "M": "clusters",
    "n": "ntasks",
    "N": "nodes",
    "o": "output",
    "O": "overcommit",
    "p": "partition",
    "q": "qos",
    "Q": "quiet",
    "s": "oversubscribe",
    "S": "core-spec",
    "t": "time",
    "v": "verbose",
    "w": "nodelist",
    "W": "wait",
    "x": "exclude",
}
# The options that thermoflow sets or relies on, each with the cure for a user who gives it.
_RESERVED = {
    "time": "give the limit of one attempt as thermoflow's own --time",
    "time-min": "each attempt counts on all of --time; remove it",
    "time-limit": "each attempt stops by itself, short of --time; remove it",
    "ntasks": "give the number of ranks as --ranks",
    "array": "for an array of designs, use `thermoflow sweep --slurm`",
    "export": "the job needs the whole environment; export its variables before you submit",
    "export-file": "the job needs the whole environment; export its variables before you submit",
    "no-requeue": "the job requeues itself until the run is done; remove it",
    "wrap": "thermoflow writes the job's script; remove it",
    **dict.fromkeys(
        ("output", "error", "open-mode", "chdir"),
        "the job works and writes in the run's folder; choose that with --out",
    ),
    **dict.fromkeys(
        ("wait", "test-only", "quiet", "usage", "version"),
        "thermoflow needs the job's number from sbatch at once; remove it",
    ),
}


def read_options(words: Sequence[str], own_flags: Sequence[str]) -> dict[str, str | None]:
    """The options among the words that a command with `own_flags` had no use for."""
    options = dict(_pairs(words))
    own_names = [flag.removeprefix("--") for flag in own_flags]
    for name in options:
        is_of_sbatch = name in _RESERVED or name in _LONG_NAMES.values()
        if not is_of_sbatch and name in own_names:
            raise InputError(f"--{name}: that flag is thermoflow's; put it before the --")
        if not is_of_sbatch and (meant := nearest(name, own_names)):
            raise InputError(f"--{name}: there is no such flag; did you mean --{meant}?")
        # sbatch takes the beginning of a name for the whole.
        if reserved := next((other for other in _RESERVED if other.startswith(name)), None):
            raise InputError(f"--{name}: {_RESERVED[reserved]}")
    return options


def as_arguments(options: Options) -> list[str]:
    return [f"--{name}" if text is None else f"--{name}={text}" for name, text in options.items()]


def as_directives(options: Options) -> list[str]:
    """The #SBATCH lines. They are comments to the shell, and SLURM reads them by its own rules."""
    quoted = {name: None if text is None else _quoted(name, text) for name, text in options.items()}
    return [f"#SBATCH {argument}" for argument in as_arguments(quoted)]


def _quoted(name: str, text: str) -> str:
    if not text.isprintable():
        raise InputError(f"--{name} {text!r}: give one line of plain text")
    if re.fullmatch(r"[\w.,@+:%/=-]+", text):
        return text
    escaped = re.sub(r'["\\]', r"\\\g<0>", text)
    return f'"{escaped}"'


def _pairs(words: Sequence[str]) -> Iterator[tuple[str, str | None]]:
    """Each option's long name and value, from `--qos=high`, `--qos high`, `-q high` or `-qhigh`."""
    remaining = list(words)
    while remaining:
        word = remaining.pop(0)
        if long := re.fullmatch(r"--([a-z][a-z0-9-]*)(?:=(.*))?", word, re.DOTALL):
            name, value = long[1], long[2]
        elif word.startswith("-") and word[1:2] in _LONG_NAMES:
            name, value = _LONG_NAMES[word[1]], word[2:] or None
        else:
            raise InputError(f"{word}: expected an option of sbatch, such as --qos=high")
        if value is None and remaining and not remaining[0].startswith("-"):
            value = remaining.pop(0)
        yield name, value
