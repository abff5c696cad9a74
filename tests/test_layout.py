"""Imports run one way, and the public names are documented."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import ivsensitivity as ivs

PACKAGE = Path(ivs.__file__).parent
LAYERS = ["data", "bounds", "inference", "report", "analysis", "datasets", "models"]
MAY_IMPORT = {"analysis": {"inference", "report"}, "models": set(LAYERS)}
PUBLIC = [(module, name) for module in (ivs, ivs.datasets) for name in module.__all__]


def imported(path):
    """Yield each dotted name that a file imports, split at the dots."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_one_way():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == set(LAYERS)
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0]
        used = {name[1] for name in imported(path) if name[0] == "ivsensitivity"}
        allowed = {layer, *MAY_IMPORT.get(layer, ())}
        assert {part for part in used if not part.startswith("_")} <= allowed, path


def test_no_model_imports_another():
    models = {path.parent.name for path in PACKAGE.glob("models/*/__init__.py")}
    for path in PACKAGE.glob("models/**/*.py"):
        used = {name[2] for name in imported(path) if name[:2] == ["ivsensitivity", "models"]}
        assert path.parent.name == "_audit" or used & models <= {path.parent.name}, path


def test_importing_loads_no_plotting_and_not_all_of_statsmodels():
    code = "import sys, ivsensitivity; print({'matplotlib', 'statsmodels.api'} & set(sys.modules))"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "set()"


@pytest.mark.parametrize(("module", "name"), PUBLIC, ids=[name for _, name in PUBLIC])
def test_public_names_have_docstrings(module, name):
    found = getattr(module, name)
    members = inspect.getmembers(found, inspect.isfunction) if inspect.isclass(found) else []
    assert found.__doc__
    assert not [key for key, member in members if key[0] != "_" and not inspect.getdoc(member)]
