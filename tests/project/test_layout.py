"""The rules of the package's layout that import-linter cannot hold."""

import ast
import re
import sys
from collections import defaultdict
from pathlib import Path

import pytest
from support import finish, start

import thermoflow

PACKAGE = Path(thermoflow.__file__).parent
MODULES = sorted(PACKAGE.rglob("*.py"))
MOST_MODULES = 15
GENERIC_LAYERS = ("adjoint", "optimize", "problem", "record", "runs", "store")


def modules_of(package):
    found = [path for path in MODULES if path.is_relative_to(PACKAGE / package)]
    assert found, f"there is no package {package}"
    return found


def test_no_class_name_is_used_twice():
    places = defaultdict(list)
    for path in MODULES:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ClassDef):
                places[node.name].append(f"{path.relative_to(PACKAGE)}:{node.lineno}")
    assert "Problem" in places
    assert {name: found for name, found in places.items() if len(found) > 1} == {}


def test_no_folder_holds_more_modules_than_can_be_taken_in_at_a_glance():
    counts = defaultdict(int)
    for path in MODULES:
        counts[str(path.parent.relative_to(PACKAGE))] += path.name != "__init__.py"
    assert {folder: count for folder, count in counts.items() if count > MOST_MODULES} == {}


@pytest.mark.parametrize("package", GENERIC_LAYERS)
def test_a_generic_layer_does_not_speak_of_tracking(package):
    words = re.compile(r"\b(tracking|tracker)|MotionCamera|[\"']motion[\"']", re.IGNORECASE)
    assert [path.name for path in modules_of(package) if words.search(path.read_text())] == []


@pytest.mark.parametrize(
    "words",
    [
        r"membrane|\btension\b|surface_density|deflection",
        r"windkessel|distal_resistance|\.resistance\b|compliance|initial_pressure",
    ],
)
def test_a_feature_is_known_only_to_its_own_module_and_the_registry(words):
    knowing = [path.name for path in MODULES if re.search(words, path.read_text(), re.IGNORECASE)]
    assert sorted(knowing) == sorted([words.split("|")[0] + ".py", "registry.py"])


def test_every_module_of_stored_formats_and_reports_imports_without_firedrake():
    paths = [*modules_of("store"), *modules_of("report")]
    names = [
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for path in paths
        if path.name != "__init__.py"
    ]
    script = """
import importlib, sys

for library in ("firedrake", "petsc4py", "pyop2", "ufl"):
    sys.modules[library] = None  # Importing it now fails.
for name in sys.argv[1:]:
    print(importlib.import_module(name).__name__)
"""
    assert finish(start([sys.executable, "-c", script, *names])).split() == names
