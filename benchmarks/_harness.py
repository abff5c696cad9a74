"""Shared machinery of the speed and coverage benchmarks.

A benchmark is a module in benchmarks/speed or benchmarks/coverage whose ``run()`` returns a list
of rows, each a dict from column name to value.
"""

import argparse
import importlib
import pkgutil
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

SAVED = Path(__file__).parents[1] / "docs" / "measured" / "tables"
settings = argparse.Namespace(jobs=1, samples=None)


def side_by_side(*calls, repeat=5):
    """Return each call's least CPU time in seconds, which other work hardly moves."""
    times = np.empty((repeat, len(calls)))
    for row in times:
        for position, call in enumerate(calls):
            start = time.process_time()
            call()
            row[position] = time.process_time() - start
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
    """A speed row, with our time over the yardstick's.

    Passing ``at_most`` that ratio, or falling short of ``at_least`` times as fast, is reported on
    stderr and not saved.
    """
    ratio = seconds / yardstick_seconds
    if ratio > (at_most or np.inf) or 1 / ratio < (at_least or 0):
        print(f"Slower than intended: {task}", file=sys.stderr)
    return {
        "Task": task,
        "Seconds": seconds,
        "Against": yardstick,
        "Its seconds": yardstick_seconds,
        "Ratio": ratio,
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


def parse(package, prepare=None):
    """Read the command line into ``settings``, and return the chosen modules by name."""
    found = pkgutil.iter_modules(importlib.import_module(package).__path__)
    known = [module.name for module in found if not module.name.startswith("_")]
    parser = argparse.ArgumentParser(prog=f"python -m {package}")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; default: all")
    parser.add_argument("--save", action="store_true", help="rewrite the tables in the docs")
    parser.add_argument("--jobs", type=int, default=1, help="workers for simulations")
    parser.add_argument("--samples", type=int, help="samples per design, for a quick look")
    if prepare:
        prepare(parser)
    parser.parse_args(namespace=settings)
    return {name: importlib.import_module(f"{package}.{name}") for name in settings.names or known}


def main(package):
    kind = package.rpartition(".")[2]
    for name, module in parse(package).items():
        table = markdown(module.run())
        print(f"## {kind}: {name}\n\n{table}", flush=True)
        if settings.save:
            (SAVED / f"{kind}_{name}.md").write_text(table, encoding="utf-8")
