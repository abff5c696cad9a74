"""Run the code in the README, the manual and the docstrings, and check the values it shows."""

import ast
import doctest
import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import ivsensitivity as ivs

ROOT = Path(__file__).parents[1]
NUMBER = r"-?\d+\.?\d*"
# A comment that starts with a number, or with a list of them, shows the line's value.
SHOWN = re.compile(rf"  # ([\[(]*{NUMBER}(?:[\[\]()]*, [\[(]*{NUMBER})*)[\])]*$")


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


PAGES = [
    page for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")] if blocks(page, "python")
]
EXAMPLES = sorted(ROOT.glob("docs/examples/*.py"))

pytestmark = pytest.mark.filterwarnings("ignore::ivsensitivity.WeakInstrumentWarning")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check_shown(value, shown):
    found = np.ravel(tuple(value) if isinstance(value, ivs.IdentifiedSet) else value)
    for actual, text in zip(found, re.findall(NUMBER, shown), strict=True):
        assert actual == pytest.approx(float(text), abs=0.51 * 10 ** -len(text.partition(".")[2]))


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: f"{page.parent.name}/{page.stem}")
def test_a_page_runs_and_shows_true_values(page):
    names = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        for node in ast.parse(code).body:
            shown = SHOWN.search(code.splitlines()[node.end_lineno - 1])
            if shown and isinstance(node, ast.Expr):
                check_shown(eval(ast.unparse(node), names), shown[1])
            else:
                exec(ast.unparse(node), names)


@pytest.mark.slow
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_an_example_prints_and_saves_its_figure(script, capsys):
    runpy.run_path(str(script))
    assert "=====" in capsys.readouterr().out
    assert Path(f"{script.stem}.png").stat().st_size > 0


@pytest.mark.slow
def test_the_readme_shows_the_example_and_the_start_of_its_output(capsys):
    readme, script = ROOT / "README.md", ROOT / "docs/examples/college.py"
    assert blocks(readme, "python")[0] in script.read_text(encoding="utf-8")
    runpy.run_path(str(script))
    # The p-values come from random draws, which differ between numpy versions.
    shown, printed = (
        " ".join(re.sub(r"\(p\s[^)]*\)", "", text).split())
        for text in (blocks(readme, "text")[0], capsys.readouterr().out)
    )
    assert printed.startswith(shown)


def test_the_notebook_is_the_tutorial():
    made = runpy.run_path(str(ROOT / "docs/notebook.py"))["notebook"]()
    assert made == (ROOT / "docs/tutorial.ipynb").read_text(encoding="utf-8")
    cells = [cell for cell in json.loads(made)["cells"] if cell["cell_type"] == "code"]
    code = "\n".join("".join(cell["source"]) for cell in cells)
    assert code.split() == "".join(blocks(ROOT / "docs/tutorial.md", "python")).split()


def test_the_citation_names_this_version():
    assert f"\nversion: {ivs.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert set(re.findall(r":: ivsensitivity\.(\w+)", text)) == set(ivs.__all__)


@pytest.mark.slow
def test_docstring_examples():
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
    for name in set(ivs.__all__) - {"datasets"}:
        for example in finder.find(getattr(ivs, name), name, globs={}):
            runner.run(example)
    assert runner.tries and not runner.failures
