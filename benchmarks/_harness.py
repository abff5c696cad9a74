"""Shared machinery of the speed and coverage benchmarks.

A benchmark is a module in benchmarks/speed or benchmarks/coverage whose ``run()`` returns a list
of rows, each a dict from column name to value.
"""

import argparse
import importlib
import pkgutil
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

SAVED = Path(__file__).parents[1] / "docs" / "measured" / "tables"
settings = argparse.Namespace(jobs=1, samples=None)


def side_by_side(*calls, repeat=5):
    """Return each call's best time in seconds. The calls take turns, so they share any load."""
    times = np.empty((repeat, len(calls)))
    for row in times:
        for position, call in enumerate(calls):
            start = time.perf_counter()
            call()
            row[position] = time.perf_counter() - start
    return times.min(axis=0).tolist()


def peak_megabytes(call):
    """Return the most memory that the call held at once, beyond what was in use before."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def linearmodels_fit(formula, data):
    """The yardstick: one robust 2SLS fit. The formula needs its own '1 +'."""
    from linearmodels.iv import IV2SLS

    return IV2SLS.from_formula(formula, data).fit(cov_type="robust")


def ratio_row(task, seconds, yardstick, yardstick_seconds, *, at_most=None, at_least=None):
    """A speed row: our time over the yardstick's, or with at_least, how many times as fast."""
    ratio = yardstick_seconds / seconds if at_least else seconds / yardstick_seconds
    target = ""
    if at_most or at_least:
        met = ratio >= at_least if at_least else ratio <= at_most
        wanted = f"at least {at_least:g} as fast" if at_least else f"at most {at_most:g}"
        target = f"{wanted}: {'met' if met else 'MISSED'}"
    return {
        "Task": task,
        "Seconds": seconds,
        "Against": yardstick,
        "Its seconds": yardstick_seconds,
        "Ratio": ratio,
        "Target": target,
    }


def _quietly(one_sample, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return one_sample(np.random.default_rng(seed))


def simulate(one_sample, samples=1000):
    """Return an array of one_sample(generator) for the seeds 0, 1, 2, ..., a row per sample."""
    tasks = (delayed(_quietly)(one_sample, seed) for seed in range(settings.samples or samples))
    return np.array(Parallel(n_jobs=settings.jobs)(tasks), dtype=float)


def markdown(rows):
    """Format rows as tables, starting a new one whenever the columns change."""
    lines, columns = [], None
    for row in rows:
        if list(row) != columns:
            columns = list(row)
            lines += ["", f"| {' | '.join(columns)} |", "|" + "---|" * len(columns)]
        cells = (
            (f"{v:,.0f}" if abs(v) >= 1000 else f"{v:.3g}") if isinstance(v, float) else str(v)
            for v in row.values()
        )
        lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    return "\n".join(lines[1:]) + "\n"


def main(package):
    kind = package.rpartition(".")[2]
    found = pkgutil.iter_modules(importlib.import_module(package).__path__)
    known = [module.name for module in found if not module.name.startswith("_")]
    parser = argparse.ArgumentParser(prog=f"python -m {package}")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; default: all")
    parser.add_argument("--save", action="store_true", help="rewrite the tables in the docs")
    parser.add_argument("--jobs", type=int, default=1, help="workers for simulations")
    parser.add_argument("--samples", type=int, help="samples per design, for a quick look")
    parser.parse_args(namespace=settings)
    for name in settings.names or known:
        table = markdown(importlib.import_module(f"{package}.{name}").run())
        print(f"## {kind}: {name}\n\n{table}", flush=True)
        if settings.save:
            SAVED.mkdir(parents=True, exist_ok=True)
            (SAVED / f"{kind}_{name}.md").write_text(table, encoding="utf-8")
