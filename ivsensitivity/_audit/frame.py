"""An audit's numbers as a data frame."""

import numpy as np
import pandas as pd

from ivsensitivity._audit.findings import AuditFindings
from ivsensitivity._core.formats import level
from ivsensitivity._core.search.sets import IdentifiedSet

_KEPT = {
    "both": "exclusion and monotonicity",
    "exclusion": "exclusion alone",
    "monotonicity": "monotonicity alone",
}
_SETS = ("late", "complier_total", "always_direct", "never_direct", "defiers")
_COLUMNS = ["part", "quantity", "estimate", "lower", "upper", "pvalue", "note"]


def tabulate(found: AuditFindings) -> pd.DataFrame:
    """See `Audit.to_frame`."""
    fits, nan, percent, rows = found.parts.fits, np.nan, level(found.alpha), []
    for part, res in (("baseline", found.parts.reweighted), ("2sls", fits.get("linear"))):
        if res is not None:
            limits = res.conf_int(found.alpha)
            rows += [
                (part, name, value, *limits.loc[name], res.pvalues[name], f"{percent} interval")
                for name, value in res.params.items()
            ]
    rows += [("tests", k, t.statistic, nan, nan, t.pvalue, t.null) for k, t in found.tests.items()]
    note = f"breakdown point, with its one-sided {percent} lower limit"
    for part in found.points:
        points = fits[part].breakdown_points(found.claims[part], conf=True, **found.draws)
        rows += [
            (part, k, p["breakdown"], p["lower"], nan, nan, note) for k, p in points.iterrows()
        ]
    if "robust" in fits:
        atoms = found.robust_claim.atoms if found.robust_claim else ()
        asked = {str(a.target): (a.target.name, dict(a.target.options)) for a in atoms}
        for label, (name, options) in (asked | {name: (name, {}) for name in _SETS}).items():
            sets = {k: fits["robust"].identified_set(name, assume=k, **options) for k in _KEPT}
            notes = {assume: f"identified set under {kept}" for assume, kept in _KEPT.items()}
            if any(_sticks_out(sets["both"], other) for other in sets.values()):
                notes["both"] += "; noise in the sample puts it outside a set that assumes less"
            rows += [("robust", f"{label}, {k}", nan, *sets[k], nan, notes[k]) for k in _KEPT]
    if "breakdown" in found.claims:
        rows += [
            ("calibration", name, row["c"], nan, nan, row["pvalue"], _calibration_note(row))
            for name, row in fits["breakdown"].calibrate().iterrows()
        ]
    rows += [(part, "skipped", nan, nan, nan, nan, why) for part, why in found.skipped.items()]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _sticks_out(inner: IdentifiedSet, outer: IdentifiedSet) -> bool:
    slack = 1e-12 * max(abs(inner.lower), abs(inner.upper))
    inside = outer.lower - slack <= inner.lower and inner.upper <= outer.upper + slack
    return not (inner.is_empty or inside)


def _calibration_note(row: pd.Series) -> str:
    return f"largest change in the propensity; noise alone gives {row['noise_c']:.3g}"
