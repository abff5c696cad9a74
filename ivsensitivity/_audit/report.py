"""One call for the whole sensitivity appendix."""

from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from ivsensitivity._audit.figure import caption, draw, panels
from ivsensitivity._audit.findings import AuditFindings, examine
from ivsensitivity._audit.frame import tabulate
from ivsensitivity._audit.page import html_page
from ivsensitivity._audit.parts import LINEAR, fit_parts
from ivsensitivity._audit.summary import summarise
from ivsensitivity._core.aliases import Seed
from ivsensitivity._core.design.jackknife import SmallSample
from ivsensitivity._core.errors import WeakInstrumentWarning, held_warnings, warn
from ivsensitivity._core.inference.resampling import Bootstrap, generator_of
from ivsensitivity._core.input.reading import caller_namespace, evaluate_formula
from ivsensitivity._core.report.summary import Summary
from ivsensitivity._core.search.frontier import FrontierBand
from ivsensitivity._core.validity.assumption_test import AssumptionTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Audit:
    """What `audit` returns.

    Attributes
    ----------
    claim : str or None
        The claim that was examined. None only if the first stage is zero and none was given.
    params : Series
        The baseline estimates of the models for a binary instrument, or else of `LinearIV`.
    bse : Series
        Their standard errors.
    nobs : int
        The number of observations behind them.
    linear : LinearIVResults or None
        The fitted model, for further questions. None if the data do not allow it.
    breakdown : IVBreakdownResults or None
        The same. It is also None if it cannot judge the claim.
    monotonicity : IVMonotonicityResults or None
        The same.
    robust : IVRobustBoundsResults or None
        The same. It runs wherever the treatment and the instrument are binary.
    skipped : dict of str
        Each part that does not apply, with the reason.
    """

    def __init__(self, found: AuditFindings, cautions: Sequence[str]) -> None:
        self._found, self._cautions, fits = found, cautions, found.parts.fits
        self.claim, self.skipped = found.claim, dict(found.skipped)
        self.linear, self.robust = fits.get("linear"), fits.get("robust")
        self.breakdown, self.monotonicity = (
            fits[part] if part in found.claims else None for part in ("breakdown", "monotonicity")
        )
        main = found.parts.reweighted or fits["linear"]
        self.params, self.bse, self.nobs = main.params, main.bse, main.nobs

    @cached_property
    def tests(self) -> dict[str, AssumptionTest]:
        """The tests of a binary instrument, by their methods' names.

        For a binary treatment they are ``"kitagawa"``, ``"mourifie_wan"`` and ``"exclusion"``. A
        continuous outcome adds ``"mourifie_wan_kernel"``, which the summary then shows.
        """
        tests = dict(self._found.tests)
        if self.robust is not None and "mourifie_wan" not in tests:
            tests["mourifie_wan"] = self.robust.test_validity("mourifie_wan", **self._found.draws)
        return tests

    @cached_property
    def bands(self) -> dict[str, FrontierBand]:
        """Each model's default frontier with its band, under its attribute's name."""
        found = self._found
        return {
            part: found.parts.fits[part].frontier_band(found.claims[part], **found.draws)
            for part in found.points
        }

    def summary(self) -> Summary:
        """Return the estimate, a row for each assumption, and what they mean."""
        return summarise(self._found, self._cautions)

    def to_frame(self) -> pd.DataFrame:
        """Return the audit's numbers, a row each.

        Returns
        -------
        DataFrame
            Columns ``part``, ``quantity``, ``estimate``, ``lower``, ``upper``, ``pvalue``, and a
            ``note`` that says what the row holds.
        """
        return tabulate(self._found)

    def to_latex(self, path: str | PathLike[str] | None = None) -> str:
        """Return the summary as a LaTeX fragment, which needs the booktabs package.

        Parameters
        ----------
        path : str or path, optional
            A file to write it to as well.

        Returns
        -------
        str
        """
        text = self.summary().as_latex()
        if path is not None:
            Path(path).write_text(text, encoding="utf-8")
        return text

    def plot(self, *, ax: Sequence["Axes"] | None = None) -> "Figure":
        """Plot a panel for each doubt about the instrument, with confidence bands.

        Parameters
        ----------
        ax : array_like of matplotlib.axes.Axes, optional
            Where to draw: four axes, or fewer if parts were skipped. By default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        import matplotlib.pyplot as plt

        return draw(panels(self._found), plt.figure, ax)

    def to_html(self, path: str | PathLike[str] | None = None) -> str | None:
        """Make one HTML page with the summary, the figure and each model's own summary.

        Parameters
        ----------
        path : str or path, optional
            A file to write it to. The page needs no other file, and no network.

        Returns
        -------
        str or None
            The page, if there is no ``path``.
        """
        from matplotlib.figure import Figure

        found, drawn = self._found, panels(self._found)
        details = [found.parts.fits[part].summary(claim) for part, claim in found.claims.items()]
        if self.robust is not None:
            details.append(self.robust.summary(found.robust_claim and str(found.robust_claim)))
        title = f"Sensitivity audit: {found.parts.formula}"
        page = html_page(title, self.summary(), draw(drawn, Figure), caption(drawn), details)
        if path is None:
            return page
        Path(path).write_text(page, encoding="utf-8")
        return None

    def __repr__(self) -> str:
        return f"<Audit of {self.claim!r}: {self._found.parts.formula}>"

    def __str__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def audit(
    formula: str,
    data: Any,
    claim: str | None = None,
    *,
    weights: Any = None,
    freq_weights: Any = None,
    groups: Any = None,
    absorb: Any = None,
    missing: str = "drop",
    adjust: str = "auto",
    trim: float | None = None,
    outcome_bounds: tuple[float, float] | None = None,
    small_sample: SmallSample = "auto",
    alpha: float = 0.05,
    reps: int = 999,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    eval_env: int | EvalEnvironment = 0,
) -> Audit:
    """Estimate an effect, test the instrument, and find how much of each violation overturns it.

    It takes any specification with one treatment that 2SLS takes, and runs `LinearIV` on it. One
    binary instrument adds the validity tests and `IVBreakdown`; a binary treatment too adds
    `IVMonotonicity` and `IVRobustBounds`. A part that does not apply is named, with the reason.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ [d ~ z1 + z2] + x1 + x2"``.
    data : DataFrame, polars or pyarrow table, or dict of arrays
        The data. They are never changed.
    claim : str, optional
        Such as ``"effect >= 0"``. ``effect`` and ``late`` both mean each model's own main target.
        For a treatment with two values such as 12 and 16, a threshold for ``effect`` is per unit
        and one for ``late`` is for the whole rise. By default, the sign of the 2SLS estimate.
    weights, freq_weights, groups, absorb, missing, eval_env
        As in `LinearIV.from_formula`.
    adjust, trim
        As in `IVBreakdown.from_formula`. They do not affect `LinearIV`.
    outcome_bounds : tuple of float, optional
        The least and greatest possible outcome. By default, the sample's.
    small_sample : {"auto", True, False}
        As in `IVBreakdown.fit`.
    alpha : float
        The level of the tests, and one minus that of the confidence limits. Each holds on its own.
    reps : int
        The number of draws in each bootstrap.
    rng : int or numpy.random.Generator, optional
        Seed or generator. It is fixed by default, so the same call gives the same report.
    n_jobs : int, optional
        The number of joblib workers.
    progress : bool, optional
        Whether to show progress bars. By default, only at a terminal after three seconds.

    Returns
    -------
    Audit

    Examples
    --------
    >>> import ivsensitivity as ivs
    >>> report = ivs.audit("worked ~ [morekids ~ samesex]", ivs.datasets.load_family_size())
    >>> report.claim
    'late <= 0'
    """
    # Bands are drawn when they are first asked for, so the seed is fixed now.
    seed = rng if isinstance(rng, int | np.integer) else int(generator_of(rng).integers(2**63))
    draws = {"alpha": alpha, "reps": reps, "rng": seed, "n_jobs": n_jobs, "progress": progress}
    Bootstrap.of(alpha=alpha, reps=reps, rng=seed, n_jobs=n_jobs, progress=progress)
    columns = {"weights": weights, "freq_weights": freq_weights, "groups": groups, "absorb": absorb}
    caller, first_step = caller_namespace(eval_env), {"adjust": adjust, "trim": trim}
    with held_warnings() as held:
        read = evaluate_formula(formula, data, caller, kinds=LINEAR, missing=missing, **columns)
        parts = fit_parts(read, formula, first_step, small_sample, outcome_bounds, draws)
        found = examine(parts, claim, draws)
    # Several models give the same warning, and each has its own words for a weak instrument.
    weak = [item for item in held if item[1] is WeakInstrumentWarning]
    others = dict(item for item in held if item not in weak)
    for message, category in (*weak[:1], *others.items()):
        warn(message, category)
    return Audit(found, list(others))
