"""One call for the whole sensitivity appendix."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from ivsensitivity._audit.findings import Findings, examine
from ivsensitivity._audit.page import html_page
from ivsensitivity._audit.summary import summarise, tabulate
from ivsensitivity._core.aliases import Seed
from ivsensitivity._core.design.design import build_design
from ivsensitivity._core.input.reading import caller_namespace, read_formula
from ivsensitivity._core.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL = 5.6, 4.0  # inches


class Audit:
    """What `audit` returns.

    Attributes
    ----------
    claim : str or None
        The claim that was examined. None only if the first stage is zero and none was given.
    params : Series
        The baseline estimates.
    bse : Series
        Their standard errors.
    nobs : int
        The number of observations used.
    tests : dict of AssumptionTest
        Under the keys ``"kitagawa"``, ``"mourifie_wan"`` and ``"exclusion"``.
    breakdown : IVBreakdownResults or None
        The fitted model, for further questions. None if it cannot judge the claim.
    monotonicity : IVMonotonicityResults or None
        The same.
    robust : IVRobustBoundsResults
        The same. It always runs.
    bands : dict of FrontierBand
        Under the keys ``"breakdown"`` and ``"monotonicity"``, where those apply.
    skipped : dict of str
        Each part that does not apply, with the reason.
    """

    def __init__(self, found: Findings) -> None:
        self._found = found
        self.claim = None if found.claim is None else str(found.claim)
        self.params, self.bse, self.nobs = found.robust.params, found.robust.bse, found.robust.nobs
        self.tests, self.skipped = dict(found.tests), dict(found.skipped)
        self.breakdown, self.monotonicity = found.breakdown, found.monotonicity
        self.robust = found.robust
        self.bands = {part: result.band for part, result in found.breakdowns.items()}

    def summary(self) -> Summary:
        """Return the findings in a few sentences, and then in tables."""
        return summarise(self._found)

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

    def _panels(self) -> dict[str, Callable[..., "Axes"]]:
        panels: dict[str, Callable[..., Axes]] = {}
        if self.breakdown is not None and self._found.claim is not None:
            res, band = self.breakdown, self.bands["breakdown"]
            target = self._found.claim.atoms[0].target.name
            panels["Independence and monotonicity"] = band.plot
            panels["Independence alone"] = lambda ax: res.plot_bounds(target, grid=band.grid, ax=ax)
        if "monotonicity" in self.bands:
            panels["How defiers differ from compliers"] = self.bands["monotonicity"].plot
        return panels | {"What the tests compare": self.robust.plot_densities}

    def _draw(self, new_figure: Callable[..., "Figure"], axes: Any = None) -> "Figure":
        panels = self._panels()
        if axes is None:
            rows, columns = (2, 2) if len(panels) > 2 else (1, len(panels))
            size = _PANEL[0] * columns, _PANEL[1] * rows
            figure = new_figure(figsize=size, layout="constrained")
            # The last panel fills what is left of its row.
            places = [*range(1, len(panels)), (len(panels), rows * columns)]
            axes = [figure.add_subplot(rows, columns, place) for place in places]
        axes = np.ravel(axes)
        if len(axes) < len(panels):
            raise ValueError(f"This audit has {len(panels)} panels, so ax needs as many axes.")
        for letter, (title, draw), ax in zip("abcd", panels.items(), axes, strict=False):
            draw(ax=ax).set_title(f"({letter}) {title}", loc="left", fontsize="medium")
        return axes[0].figure

    def plot(self, *, ax: Sequence["Axes"] | None = None) -> "Figure":
        """Plot both frontiers with their bands, the bounds along ``c``, and the arms' densities.

        Parameters
        ----------
        ax : array_like of matplotlib.axes.Axes, optional
            Where to draw: four axes, or fewer if parts were skipped. By default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        import matplotlib.pyplot as plt

        return self._draw(plt.figure, ax)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write one HTML file with the summary, the figure and each model's own summary.

        Parameters
        ----------
        path : str or path
            The file. It needs no other, and no network.
        """
        from matplotlib.figure import Figure

        details = [res.summary(self.claim) for res in (self.breakdown, self.monotonicity) if res]
        details.append(self.robust.summary(None if "robust" in self.skipped else self.claim))
        title = f"Sensitivity audit: {self.robust.model.formula}"
        page = html_page(
            title, self.summary(), self._draw(Figure), "; ".join(self._panels()), details
        )
        Path(path).write_text(page, encoding="utf-8")

    def __repr__(self) -> str:
        return f"<Audit of {self.claim!r}: {self.robust.model.formula}>"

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
    missing: str = "drop",
    adjust: str = "auto",
    trim: float | None = None,
    outcome_bounds: tuple[float, float] | None = None,
    alpha: float = 0.05,
    reps: int = 999,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    eval_env: int | EvalEnvironment = 0,
) -> Audit:
    """Estimate an effect, test the instrument, and find how much of each violation overturns it.

    Runs the baseline estimate, the validity tests, `IVBreakdown`, `IVMonotonicity` and
    `IVRobustBounds` at their defaults, reading the data once. An instrument that lowers take-up is
    turned round for all of them.

    Parameters
    ----------
    formula : str
        ``"y ~ [d ~ z] + x1 + x2"``, with a binary treatment and instrument.
    data : DataFrame, polars or pyarrow table, or dict of arrays
        The data. They are never changed.
    claim : str, optional
        Such as ``"late >= 0"``. By default, the sign of the baseline estimate.
    weights, freq_weights, groups, missing, adjust, trim, eval_env
        As in `IVBreakdown.from_formula`.
    outcome_bounds : tuple of float, optional
        The least and greatest possible outcome. By default, the sample's.
    alpha : float
        The level of the tests, and one minus that of the confidence limits. Each holds on its own.
    reps : int
        The number of draws in each bootstrap.
    rng : int or numpy.random.Generator, optional
        Seed or generator. It is fixed by default, so the same call gives the same report.
    n_jobs : int, optional
        The number of joblib workers.
    progress : bool, optional
        Whether to show progress bars. By default they appear after three seconds.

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
    sample = read_formula(
        formula,
        data,
        caller_namespace(eval_env),
        missing=missing,
        weights=weights,
        freq_weights=freq_weights,
        groups=groups,
    )
    options = {"alpha": alpha, "reps": reps, "rng": rng, "n_jobs": n_jobs, "progress": progress}
    design = build_design(sample, adjust, trim)
    return Audit(examine(design, formula, claim, outcome_bounds, options))
