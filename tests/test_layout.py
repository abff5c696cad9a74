"""Imports run one way, each method keeps to its folder, and the public names are documented."""

import ast
import graphlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import ivsensitivity as ivs

ROOT = Path(__file__).parents[1]
# A folder of the core may import those before it, and the files at the core's top.
CORE = ["theory", "input", "design", "inference", "report", "search", "validity", "base"]
# Files of the core that serve one method, and why they stay.
ONE_USER = {}
PUBLIC = [(module, name) for module in (ivs, ivs.datasets) for name in module.__all__]


def modules(folder):
    paths = sorted((ROOT / folder).rglob("*.py"))
    names = (".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths)
    return {name.removesuffix(".__init__"): path for name, path in zip(names, paths, strict=True)}


def imports(path, known):
    """Return the known modules that a file imports anywhere, under TYPE_CHECKING too."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in known else node.module for name in inner}
    return found & set(known)


PACKAGE = modules("ivsensitivity")
GRAPH = {name: imports(path, PACKAGE) for name, path in PACKAGE.items()}


def home(name):
    """Return the part that a module belongs to: a method, the core, the audit or the datasets."""
    parts = [*name.split(".")[1:], "", ""]
    return parts[1] if parts[0] == "_methods" else parts[0]


def users(name):
    """Return the parts outside the core that use a file of it, directly or through the core."""
    direct = [other for other, used in GRAPH.items() if name in used]
    reached = (users(other) if home(other) == "_core" else {home(other)} for other in direct)
    return set().union(*reached) - {""}


def test_there_is_no_cycle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(PACKAGE)


def test_a_method_imports_only_itself_and_the_core():
    for name, used in GRAPH.items():
        if home(name) not in ("", "_audit"):
            assert {home(other) for other in used} <= {home(name), "_core"}, name


def test_the_core_imports_downwards():
    def rank(name):
        folder = [*name.split("."), ""][2]
        return CORE.index(folder) if folder in CORE else -1

    assert {path.parent.name for path in ROOT.glob("ivsensitivity/_core/*/*.py")} == set(CORE)
    for name, used in GRAPH.items():
        if home(name) == "_core":
            assert all(rank(other) <= rank(name) for other in used), name


def test_a_core_file_serves_two_methods_or_has_a_reason():
    files = [name for name, path in PACKAGE.items() if path.stem != "__init__"]
    lonely = {name for name in files if home(name) == "_core" and len(users(name) - {"_audit"}) < 2}
    assert {name.removeprefix("ivsensitivity._core.") for name in lonely} == set(ONE_USER)


def test_a_method_lists_its_files():
    for folder in ROOT.glob("ivsensitivity/_methods/[a-z]*/"):
        listed = (folder / "__init__.py").read_text(encoding="utf-8")
        assert not [path for path in folder.glob("[a-z]*.py") if path.stem not in listed]


def test_nothing_reads_another_objects_private_members():
    def is_own(node):
        return ast.unparse(node.value) in ("self", "cls", "super()")

    found = [
        f"{name}:{node.lineno} {ast.unparse(node)}"
        for name, path in PACKAGE.items()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute)
        and node.attr[0] == "_" != node.attr[1]
        and node.attr not in ("_replace", "_asdict")
        and not is_own(node)
    ]
    assert not found


def test_no_test_imports_another_and_benchmarks_import_no_tests():
    tests = modules("tests")
    for name, path in tests.items():
        assert all(used.startswith("tests.references") for used in imports(path, tests)), name
    for name, path in modules("benchmarks").items():
        assert not imports(path, tests), name


@pytest.mark.slow
def test_importing_loads_no_plotting_and_not_all_of_statsmodels():
    code = "import sys, ivsensitivity; print({'matplotlib', 'statsmodels.api'} & set(sys.modules))"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "set()"


@pytest.mark.parametrize(("module", "name"), PUBLIC, ids=[name for _, name in PUBLIC])
def test_public_names_have_docstrings_and_show_their_public_module(module, name):
    found = getattr(module, name)
    members = inspect.getmembers(found, inspect.isfunction) if inspect.isclass(found) else []
    assert found.__doc__
    assert not [key for key, member in members if key[0] != "_" and not inspect.getdoc(member)]
    assert inspect.ismodule(found) or found.__module__ == module.__name__
