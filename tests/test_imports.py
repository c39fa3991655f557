"""Imports point down the layers of docs/architecture.md, and never round in a circle."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import npqr

LAYERS = """models results hypotheses storage report causal additive adaptive streaming estimands
local linear data formulas inference core""".split()
ROOT = Path(npqr.__file__).parent
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imported(path):
    """The modules that a file imports, also inside functions and for type checking."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{base}.{alias.name}" for alias in node.names]
            yield from (name if name in FILES else base for name in names)


IMPORTS = {module: set(imported(path)) for module, path in FILES.items()}
INTERNAL = {module: names & set(FILES) for module, names in IMPORTS.items()}


def depth(module):
    """The package itself stands above the layers, and its private modules below."""
    if module in ("npqr", "npqr.sklearn"):
        return -1
    folder = module.split(".")[1]
    return len(LAYERS) if folder.startswith("_") else LAYERS.index(folder)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)
    assert {"npqr.formulas.arguments", "npqr._types"} <= INTERNAL["npqr.models.local"]


def test_imports_point_down():
    assert [(a, b) for a, names in INTERNAL.items() for b in names if depth(b) < depth(a)] == []


def test_there_are_no_circles():
    TopologicalSorter(INTERNAL).prepare()  # a CycleError names the circle


def users_of(library):
    """The folders, and the private modules, that import a library."""
    return {
        module.split(".")[1]
        for module, names in IMPORTS.items()
        if any(name.split(".")[0] == library for name in names)
    }


def test_only_formulas_and_data_import_patsy():
    assert users_of("patsy") == {"data", "formulas"}


def test_the_core_and_the_errors_see_only_arrays():
    assert not users_of("pandas") & {"core", "inference"}


def test_models_import_no_numerical_library_but_numpy():
    assert "models" not in users_of("scipy") | users_of("numba")
