"""Run the bundled cases, and renew their pictures and run times in docs/gallery.md.

This is `make gallery`. A case that has been run into runs/gallery is not run again, so it goes on
where it stopped. It leaves the page's text alone, and takes each case's command from there.
"""

import argparse
import os
import re
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from gallery_pictures import draw

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "gallery.md"
RUNS = ROOT / "runs" / "gallery"
ENTRY = re.compile(
    r"\[`(?P<name>\w+)`\]\(\.\./(?P<case>cases/[^)]+)\).*`(?P<command>\w+)` takes (?P<time>[^.]+)\."
)
# A run of fewer seconds is repeated if it had to compile, which would have been much of its time.
SHORT = 120


def processor_seconds(command: Sequence[str | Path]) -> float:
    before = os.times()
    status = subprocess.run(command).returncode
    if status:
        raise SystemExit(status)
    after = os.times()
    return (
        after.children_user + after.children_system - before.children_user - before.children_system
    )


def run(entry: re.Match[str]) -> float:
    """Its processor seconds, from an earlier call if there was one."""
    folder = RUNS / entry["name"]
    timing = folder.with_suffix(".seconds")
    if not timing.exists():
        case = ROOT / entry["case"]
        command = ["thermoflow", entry["command"], case, "--out", folder, "--overwrite"]
        seconds = processor_seconds(command)
        if seconds < SHORT and "Compiling kernels" in (folder / "run.log").read_text():
            seconds = processor_seconds(command)
        timing.write_text(f"{seconds:.1f}\n")
    return float(timing.read_text())


def in_words(seconds: float) -> str:
    """No more exactly than a run time repeats."""
    if seconds < 55:
        return f"{round(seconds) if seconds < 15 else 5 * round(seconds / 5)} s"
    minutes = seconds / 60
    return f"{round(minutes) if minutes < 15 else 5 * round(minutes / 5)} min"


def enter_time(name: str, seconds: float) -> None:
    page = PAGE.read_text(encoding="utf-8")
    start, end = entries(page)[name].span("time")
    PAGE.write_text(page[:start] + in_words(seconds) + page[end:], encoding="utf-8")


def entries(page: str) -> dict[str, re.Match[str]]:
    return {entry["name"]: entry for entry in ENTRY.finditer(page)}


def main(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", help="By default, all cases.")
    parser.add_argument("--fresh", action="store_true", help="Forget those cases' runs first.")
    options = parser.parse_args(arguments)
    known = entries(PAGE.read_text(encoding="utf-8"))
    if unknown := [name for name in options.names if name not in known]:
        print(
            f"error: {PAGE.name} has no case '{unknown[0]}', but {', '.join(known)}",
            file=sys.stderr,
        )
        return 2
    names = options.names or [*known]
    for name in names if options.fresh else ():
        (RUNS / f"{name}.seconds").unlink(missing_ok=True)
    for name in names:
        enter_time(name, run(known[name]))
        draw(RUNS / name, PAGE.parent / "gallery" / f"{name}.webp")
        size = (RUNS / name / "report.html").stat().st_size
        print(f"{name}: its report has {size / 1e6:.1f} MB")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
