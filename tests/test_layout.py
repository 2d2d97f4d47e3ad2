import ast
import inspect
from pathlib import Path

import pytest

import effortless_roman
from effortless_roman import diagnostics

ROOT = Path(effortless_roman.__file__).parent
LAYERS = ["_values", "_core", "_files", "_science", "_doors"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_run_one_way(layer):
    banned = {*LAYERS[LAYERS.index(layer) + 1 :], "stpipe", "romancal"}
    if layer in LAYERS[:2]:
        banned |= {"asdf", "roman_datamodels", "galsim", "matplotlib"}
    found = {name.split(".")[0] for path in (ROOT / layer).glob("*.py") for name in imports(path)}
    assert "numpy" in found
    assert not found & banned


def test_drawing_shares_no_code_with_the_core():
    assert not [name for name in imports(ROOT / "_science/drawing.py") if "_core" in name]


def test_public_names_are_documented_and_known_to_type_checkers():
    stub = ast.parse((ROOT / "__init__.pyi").read_text())
    typed = [alias.name for node in stub.body for alias in getattr(node, "names", [])]
    assert sorted(typed) == effortless_roman.__all__
    for module in (effortless_roman, diagnostics):
        for name in module.__all__:
            assert inspect.getdoc(getattr(module, name)), name
