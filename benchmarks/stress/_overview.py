"""Summarise the saved stress tables: ``python -m benchmarks.stress._overview``."""

from benchmarks._harness import SAVED, markdown

MODELS = {
    "breakdown": "IVBreakdown",
    "linear": "LinearIV",
    "monotonicity": "IVMonotonicity",
    "robust": "IVRobustBounds",
    "treatment": "TreatmentBreakdown",
    "fuzzy_did": "FuzzyDiD",
    "dynamic_iv": "DynamicIV",
}


def _read(path):
    lines = path.read_text(encoding="utf-8").splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


def _warns(row):
    return float(row["Warns"].split()[0])


def falls_short_quietly(row):
    """Return whether a row covers less than 0.93 without nearly always warning."""
    return float(row["Coverage"] or 1) < 0.93 and _warns(row) < 0.9


def overview():
    """Return a row per model, and then one for each shortfall that comes without a warning."""
    counts, shortfalls = [], []
    for key, model in MODELS.items():
        if not (path := SAVED / f"stress_{key}.md").exists():
            continue
        rows = [row for row in _read(path) if row["Coverage"]]
        under = [row for row in rows if float(row["Coverage"]) < 0.93]
        quiet = [row for row in rows if falls_short_quietly(row)]
        easy = [_warns(row) for row in rows if row["Design"].startswith("Easy")]
        counts.append(
            {
                "Model": f"`{model}`",
                "Designs": len({row["Design"] for row in rows}),
                "Rows": len(rows),
                "Cover 0.93 or more": len(rows) - len(under),
                "Less, and warn in 90% of samples": len(under) - len(quiet),
                "Less, and do not": len(quiet),
                "Most warnings on an easy design": f"{max(easy):.2f}" if easy else "not run",
            }
        )
        shown = "Design", "Procedure", "Coverage", "Warns", "Samples"
        shortfalls += [{"Model": f"`{model}`"} | {k: row[k] for k in shown} for row in quiet]
    return counts + shortfalls


if __name__ == "__main__":
    table = markdown(overview())
    print(table)
    (SAVED / "stress_overview.md").write_text(table, encoding="utf-8")
