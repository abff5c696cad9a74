"""What leaves the package: exported text, pickles and warnings, for every model."""

import csv
import html
import io
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col
from statsmodels.iolib.table import SimpleTable
from statsmodels.regression.linear_model import OLS

import ivsensitivity as ivs
from tests.references.subjects import MODELS, PANELS, Subject, make_data, quick_first

NAMES = {"y": "=1+1", "d": "a<b>&c_1%", "z": "$z#,~", "x": "x{1}^2\\"}
FORMULA = "Q({y!r}) ~ [Q({d!r}) ~ Q({z!r})] + C(Q({x!r}), Sum)"


def awkward_data():
    data = make_data()
    return data.assign(d=data.d.map({0: "no", 1: "yes"})).rename(columns=NAMES)


def awkward(name):
    data = awkward_data()
    arrays = [data[NAMES[role]] for role in ("y", "d", "z")]
    if name == "audit":
        return ivs.audit(FORMULA.format(**NAMES), data, reps=19).summary()
    if name == "compare":
        return ivs.compare(
            {
                NAMES["d"]: ivs.IVBreakdown(*arrays).fit(),
                "@x": Subject("IVBreakdown").fit(make_data()),
            }
        )
    if name == "TreatmentBreakdown":
        arrays.pop()
    options = {key: data[column] for key, column in PANELS.get(name, {}).items()}
    return getattr(ivs, name)(*arrays, data[[NAMES["x"]]], **options).fit().summary()


@pytest.fixture(scope="module", params=quick_first([*MODELS, "audit", "compare"]))
def summary(request):
    return awkward(request.param)


def test_a_summary_is_statsmodels_and_shows_the_names(summary):
    assert isinstance(summary, Summary) and str(summary) == summary.as_text()
    assert NAMES["y"] in summary.as_text() and NAMES["d"] in summary.as_text()


def test_the_rules_are_as_wide_as_the_widest_table():
    res = Subject("IVRobustBounds").fit(make_data())
    lines = str(ivs.compare({f"specification {k}": res for k in range(7)})).splitlines()
    assert len(lines[1]) == len(lines[-1]) == max(map(len, lines)) > 100


def test_html_is_escaped(summary):
    page = summary.as_html()
    assert "<b>" not in page and html.escape(NAMES["d"]) in page
    assert summary._repr_html_() == page


def test_latex_is_escaped(summary):
    text = summary.as_latex()
    assert r"a$<$b$>$\&c\_1\%" in text
    assert not re.search(r"(?<!\\)[%#_]|[~^]", text)
    assert text.replace(r"\{", "").count("{") == text.replace(r"\}", "").count("}")


def test_csv_fields_stay_whole_and_are_not_formulas(summary):
    fields = [field for row in csv.reader(io.StringIO(summary.as_csv())) for field in row]
    assert any(NAMES["d"] in field for field in fields)
    assert not any(field.startswith(("=", "@", "+")) for field in fields)


@pytest.mark.slow
def test_names_are_not_read_as_mathematics_in_plots(tmp_path):
    names = {"y": r"$\nope$", "d": "d", "z": r"$\nope{$", "x": r"$\bad$"}
    report = ivs.audit(FORMULA.format(**names), make_data().rename(columns=names), reps=19)
    report.to_html(tmp_path / "audit.html")  # matplotlib raises on bad mathematics
    assert r"\nope" in (tmp_path / "audit.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_results_open_in_a_fresh_process():
    def local(values):
        return values**2

    data, formula = make_data(), "y ~ [d ~ z] + local(u) + C(x)"
    fits = []
    for name in MODELS:  # a comprehension would hide the local function
        fits.append(Subject(name).fit(data, formula))
    sharp = ivs.IVBreakdown.from_formula("y ~ [d ~ z] + x", data).fit("sharp")
    fits += [sharp, sharp.frontier_band(grid=5, reps=19, rng=0), ivs.audit(formula, data, reps=19)]
    expected = [fit.summary().as_text() for fit in fits]
    code = (
        "import pickle, sys; fits = pickle.load(sys.stdin.buffer); "
        "pickle.dump([fit.summary().as_text() for fit in fits], sys.stdout.buffer)"
    )
    run = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(fits), capture_output=True, check=True
    )
    assert pickle.loads(run.stdout) == expected


@pytest.mark.parametrize("name", quick_first(MODELS))
def test_every_result_goes_into_summary_col_and_compare(name):
    res = Subject(name).fit(make_data())
    labels = [label for label in summary_col([res]).tables[0].index if label]
    assert labels[: len(res.params)] == list(res.params.index)
    assert ivs.compare([res]).to_frame().loc[res.params.index, "(1)"].tolist() == list(res.params)


FORMATS = ["as_text", "as_html", "as_latex", "as_csv"]


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.slow
def test_edits_to_the_tables_are_shown(form):
    res = Subject("IVRobustBounds").fit(make_data())
    summary, untouched = res.summary(), getattr(res.summary(), form)()
    ols = OLS(make_data().y, make_data()[["u"]].rename(columns={"u": "<noise>"})).fit()
    summary.add_table_params(ols)
    summary.add_table_params(res, xname=[f"again{k}" for k in range(len(res.params))])
    summary.add_table_2cols(ols, title="Beside", gleft=[("Left:", ["west"])], gright=[])
    summary.tables.insert(1, SimpleTable([[1.23456]], ["Mine"], ["row"], data_fmts=["%.2f"]))
    summary.tables[0][0][1].data = "Renamed"
    summary.add_extra_txt(["First line", "Second line"])
    text = getattr(summary, form)()
    shown = ["Renamed", "1.23", f"{abs(ols.params.iloc[0]):.4f}", "again0", "west", "Second line"]
    places = [text.index(part) for part in shown]
    assert places == sorted(places) and "1.234" not in text.replace(untouched, "")
    assert ("<noise>" in text) == (form in ("as_text", "as_csv"))
    del summary.tables[0]
    assert "Observations" in untouched and "Observations" not in getattr(summary, form)()


@pytest.mark.slow
def test_maketables_shows_estimates_and_breakdown_points():
    from maketables import ETable

    fits = [Subject(name).fit(make_data()) for name in MODELS]
    points = ivs.compare(fits).to_frame().filter(like="breakdown", axis=0)
    rows = points.map("{:.3f}".format).T.to_dict("list")
    table = ETable(fits, model_stats=["N"], custom_model_stats=rows)
    first = table.df.droplevel(0).iloc[:, 0]
    assert first["late"].startswith(f"{fits[0].params['late']:.3f}")
    assert first["breakdown in c"] == f"{fits[0].breakdown_point(along='c'):.3f}"


@pytest.mark.slow
def test_the_manuals_recipe_for_stargazer():
    page = (Path(__file__).parents[3] / "docs/howto/report.md").read_text(encoding="utf-8")
    recipe = re.search(r"### stargazer.*?```python\n(.*?)```", page, re.DOTALL)[1]
    for name in MODELS:
        res = Subject(name).fit(make_data())
        names = {"ivs": ivs, "fits": {"y": res}, "rows": {"breakdown in c": ["0.123"]}}
        exec(recipe.replace("IVBreakdownResults", type(res).__name__), names)
        shown = [f"{res.params.iloc[0]:.3f}", f"({res.bse.iloc[0]:.3f})", "breakdown in c & 0.123"]
        assert all(text in names["latex"] for text in shown)
        assert shown[0] in names["table"].render_html()
