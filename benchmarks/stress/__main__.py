"""Run the stress grid: ``python -m benchmarks.stress breakdown --save``."""

import time
import warnings
from collections import Counter
from functools import partial

import numpy as np
from joblib import Parallel, delayed

import ivsensitivity as ivs
from benchmarks._harness import SAVED, markdown, parse, settings
from benchmarks.stress import OWN
from benchmarks.stress._designs import GRID
from benchmarks.stress._overview import falls_short_quietly

SAMPLES = 400
# By chance alone 3% of valid rows fall short in 400 samples, and 0.004% in this many.
SAMPLES_IN_DOUBT = 2000


def _recorded(call):
    """Return a call's result, or None if the package refuses the data, and what it said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except ivs.DataError:
            return None, {"refused"}
    kinds = (item.category for item in caught)
    return result, {kind.__name__ for kind in kinds if issubclass(kind, ivs.SensitivityWarning)}


def _one_sample(procedures, stress, truth, only, seed):
    found, at_fit = _recorded(partial(procedures, stress, truth, np.random.default_rng(seed)))
    calls = {name: call for name, call in (found or {}).items() if not only or name in only}
    runs = {name: _recorded(call) for name, call in calls.items()}
    return {name: (score, said | at_fit) for name, (score, said) in runs.items()}


def _row(stress, name, samples):
    runs = [sample.get(name, (None, {"refused"})) for sample in samples]
    scores = [score for score, _ in runs if score is not None]
    said = Counter(kind.removesuffix("Warning") for _, kinds in runs for kind in sorted(kinds))
    warns = np.mean([bool(kinds) for _, kinds in runs])
    coverage = width = power = np.nan
    if scores:
        coverage = np.mean([score.covers for score in scores], axis=0).min()
        width = np.median([score.width for score in scores])
        power = np.mean([score.detects for score in scores])
    figures = {"Coverage": (coverage, ".3f"), "Width": (width, ".3g"), "Power": (power, ".2f")}
    return {
        "Design": stress.name,
        "Procedure": name.replace(OWN, " \\*"),
        **{key: "" if np.isnan(v) else format(v, spec) for key, (v, spec) in figures.items()},
        "Warns": f"{warns:.2f}" + (f" ({said.most_common(1)[0][0]})" if said else ""),
        "Samples": len(runs),
    }


def _rows(module, stress):
    blank = dict.fromkeys(["Coverage", "Width", "Power", "Warns", "Samples"], "")
    if reason := getattr(module, "SKIPPED", {}).get(stress.name):
        return [{"Design": stress.name, "Procedure": f"Not run: {reason}", **blank}]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.SensitivityWarning)
        truth = module.truth(stress)

    def simulate(seeds, only=()):
        run = delayed(partial(_one_sample, module.procedures, stress, truth, only))
        return Parallel(n_jobs=settings.jobs)(map(run, seeds))

    samples = simulate(range(settings.samples or SAMPLES))
    names = dict.fromkeys(name for sample in samples for name in sample)
    rows = {name: _row(stress, name, samples) for name in names}
    doubted = [name for name, row in rows.items() if falls_short_quietly(row)]
    if doubted and not settings.samples:
        samples += simulate(range(SAMPLES, SAMPLES_IN_DOUBT), doubted)
        rows |= {name: _row(stress, name, samples) for name in doubted}
    refused = {"Design": stress.name, "Procedure": "The fit refuses every sample", **blank}
    return list(rows.values()) or [refused]


def _save(path, header, lines):
    """Rewrite the rows of the designs that ran, and keep the saved rows of the others."""
    old = path.read_text(encoding="utf-8").splitlines()[2:] if path.exists() else []
    merged = []
    for stress in GRID:
        start = f"| {stress.name} |"
        new, kept = ([line for line in part if line.startswith(start)] for part in (lines, old))
        merged += new or kept
    path.write_text("\n".join([*header, *merged]) + "\n", encoding="utf-8")


def _options(parser):
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the designs' names")


if __name__ == "__main__":
    for model, entry in parse(__package__, _options).items():
        print(f"## stress: {model}\n\nDesign, procedure, coverage, width, power, warns, samples")
        for design in GRID:
            if any(part.lower() in design.name.lower() for part in settings.only):
                began = time.process_time()
                table = markdown(_rows(entry, design)).splitlines()
                print(*table[2:], f"({time.process_time() - began:.1f} s)", sep="\n", flush=True)
                if settings.save:
                    _save(SAVED / f"stress_{model}.md", table[:2], table[2:])
