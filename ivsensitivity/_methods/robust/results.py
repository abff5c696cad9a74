"""The results of IVRobustBounds."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array, Seed
from ivsensitivity._core.base.model import Model
from ivsensitivity._core.base.results import Results
from ivsensitivity._core.base.yardsticks import Calibrated
from ivsensitivity._core.errors import check_choice, check_keywords, warn
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.inference.sample_range import warn_if_range_is_open
from ivsensitivity._core.limits import MAX_GRID
from ivsensitivity._core.report.summary import Summary
from ivsensitivity._core.report.wording import summarise
from ivsensitivity._core.search.claims import Target
from ivsensitivity._core.search.parameters import Parameter, flatten, grid_size
from ivsensitivity._core.search.sets import IdentifiedSet, unions
from ivsensitivity._core.validity.assumption_test import AssumptionTest
from ivsensitivity._core.validity.instrument_tests import InstrumentTests, ValidityTests
from ivsensitivity._methods.robust.compliance import PARAMETERS, averaged_over, describe
from ivsensitivity._methods.robust.confidence import RobustConfidence, warn_if_few
from ivsensitivity._methods.robust.fit import RobustFit
from ivsensitivity._methods.robust.plots import plot_densities, plot_group_bounds
from ivsensitivity._methods.robust.report import findings
from ivsensitivity._methods.robust.targets import TARGETS, Quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONF_OPTIONS = ("variance", "alpha", "reps", "rng", "n_jobs", "progress")
_SHARES = {name: Parameter(name, f"Share of {name}") for name in ("defiers", "compliers")}


def _target(name: str, options: Mapping[str, Any], *others: str) -> Target:
    target = Target.of(name, TARGETS, options)
    check_keywords(options, [*others, *TARGETS[name]])
    return target


def _shares(defiers: Any) -> tuple[Array | None, tuple[int, ...]]:
    if defiers is None:
        return None, ()
    if np.size(defiers) > MAX_GRID:
        raise ValueError(f"defiers has {np.size(defiers):,} values; the limit is {MAX_GRID:,}.")
    values, shape = flatten({"defiers": _SHARES["defiers"].check(defiers)})
    return values["defiers"], shape


class IVRobustBoundsResults(Calibrated, ValidityTests, Results):
    """Tests of the LATE assumptions, and identified sets under those that are kept.

    ``assume`` names what is kept beside random assignment: ``"both"``, ``"exclusion"``,
    ``"monotonicity"``, or ``"robust"``, the union over the least relaxations that fit the data.

    The targets are ``"late"`` and ``"defier_late"`` (the treatment's effect on compliers and on
    defiers), ``"always_late"`` and ``"never_late"`` (its effect on always- and never-takers),
    ``"always_direct"`` and ``"never_direct"`` (the instrument's effect on them),
    ``"complier_total"`` and ``"defier_total"`` (the effect of the treatment and of the
    instrument's value that brings it about), ``"ate"``, ``"acde"`` (the instrument's effect on
    everyone with the treatment held at ``treatment=0`` or 1), the shares ``"compliers"``,
    ``"defiers"``, ``"always_takers"`` and ``"never_takers"``, and the rows of `parameters`.

    ``"mean"``, ``"quantile"`` and ``"cdf"`` describe one potential outcome of one type: that of
    ``group`` (by default "compliers") with ``treatment`` (1) and ``instrument`` (by default the
    same as the treatment, and for defiers the opposite). ``"quantile"`` takes ``quantile`` (0.5).
    ``"cdf"`` is the chance of at most ``outcome`` and, if given, of more than ``above``.
    """

    def __init__(self, model: Model, fit: RobustFit) -> None:
        super().__init__(model, fit.estimates)
        self._fit, self._design, self._default_bins = fit, fit.design, fit.rule.bins

    @property
    def tests(self) -> dict[str, AssumptionTest]:
        """The tests that ``fit`` set up, under the keys ``"both"`` and ``"exclusion"``."""
        return dict(self._fit.rule.tests)

    @property
    def retained(self) -> tuple[str, ...]:
        """The values of ``assume`` whose union is ``"robust"``: the least relaxations that fit."""
        return self._fit.retained

    def test_exclusion(
        self,
        *,
        bins: Any = None,
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> AssumptionTest:
        """Test random assignment and exclusion, with any number of defiers.

        They imply that for each treatment the greater of the two arms' partial densities integrates
        to at most one (Kitagawa 2021). The statistic is the larger integral less one.

        Parameters
        ----------
        bins : int or array_like, optional
            As in ``fit``, and by default the same.
        alpha, reps, rng, n_jobs, progress
            As in `test_validity`.

        Returns
        -------
        AssumptionTest
        """
        bootstrap = Bootstrap.of(alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress)
        bins = self._default_bins if bins is None else bins
        return InstrumentTests(self._design, bootstrap).exclusion(bins)

    def identified_set(
        self, target: str, *, assume: str = "robust", defiers: Any = None, **options: Any
    ) -> IdentifiedSet:
        """Return the values of a target that fit the data and the assumptions kept.

        Parameters
        ----------
        target : str
            One of the targets listed for the class.
        assume : {"robust", "both", "exclusion", "monotonicity"}
            What is kept. The set is empty if that does not fit, as ``fit(decide=...)`` judges it.
        defiers : float or array_like, optional
            The exact share of defiers. By default, every share that fits. Under "robust", a share
            that monotonicity rules out is taken under "exclusion".
        **options
            The target's options, as listed for the class.

        Returns
        -------
        IdentifiedSet
            Under "robust" it may be in two pieces; see its ``intervals``.
        """
        quantity = Quantity.of(_target(target, options, "assume", "defiers"))
        shares, shape = _shares(defiers)
        return unions(self._fit.intervals(assume, quantity, shares).tolist(), shape)

    def parameters(self, assume: str = "robust", *, defiers: float | None = None) -> pd.DataFrame:
        """Return the identified set of each of Kédagni, Wu and Cui's twenty parameters.

        Parameters
        ----------
        assume, defiers
            As in `identified_set`, with one share at most.

        Returns
        -------
        DataFrame
            ``lower``, ``upper``, the ``intervals`` that make up each set, and a ``description``.
            For type t (``a``, ``c``, ``df`` or ``n``), row ``theta_zt`` is the treatment's effect
            with the instrument held at z, ``delta_dt`` the instrument's effect with the treatment
            held at d, and ``p_t`` the share. The rows cannot all reach their ends at once.
        """
        shares, shape = _shares(defiers)
        if shape:
            raise ValueError("defiers must be a single number here; identified_set takes arrays.")
        ends = self._fit.ends(assume, PARAMETERS, shares)[:, 0]
        found = unions(ends.tolist(), (len(PARAMETERS),))
        columns = {"lower": found.lower, "upper": found.upper, "intervals": found.intervals}
        return pd.DataFrame({**columns, "description": map(describe, PARAMETERS)}, list(PARAMETERS))

    def itt_decomposition(self) -> pd.DataFrame:
        """Split the effect of assignment into its three parts, under monotonicity alone.

        Returns
        -------
        DataFrame
            A row each for always-takers, never-takers and those whom the instrument moves: their
            ``share``, bounds on the effect of assignment on them (``effect_lower`` and
            ``effect_upper``), and the products (``part_lower`` and ``part_upper``). The three
            true parts sum to ``params["itt"]``.
        """
        turned = self._fit.identification.monotone_defiers > 0
        groups = ["always_takers", "never_takers", "defiers" if turned else "compliers"]
        effects = ["always_direct", "never_direct", "defier_total" if turned else "complier_total"]
        ends = self._fit.ends("monotonicity", [*groups, *effects], None)[:, 0, 0]
        share, effect = ends[:3, :1], ends[3:]
        if turned:  # assignment takes the treatment away from defiers
            effect[2] = -effect[2, ::-1]
        part = share * effect + 0.0
        columns = ["share", "effect_lower", "effect_upper", "part_lower", "part_upper"]
        return pd.DataFrame(np.hstack([share, effect, part]), groups, columns)

    def conf_set(
        self,
        target: str,
        *,
        assume: str = "robust",
        defiers: Any = None,
        variance: str = "auto",
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> IdentifiedSet:
        """Return a set that holds the true value of a target with probability ``1 - alpha``.

        Trimming bounds get Imbens and Manski's interval, and intersections of bounds Nevo and
        Rosen's. Under "exclusion" a fifth of ``alpha`` is spent on the share of defiers. Under
        "robust" it is the union over the assumptions retained, and covers if one of them is true.

        Parameters
        ----------
        target, assume, defiers, **options
            As in `identified_set`. With an array of shares, each set covers on its own.
        variance : {"auto", "analytic", "bootstrap"}
            "analytic", which "auto" takes, uses influence functions; in a simple random sample
            it gives Lee's variances. "bootstrap" resamples the rows or clusters.
        alpha : float
            One minus the confidence level.
        reps, rng, n_jobs, progress
            As in `test_validity`.

        Returns
        -------
        IdentifiedSet

        References
        ----------
        Lee, D. (2009), "Training, Wages, and Sample Selection", Review of Economic Studies;
        Nevo, A. and A. Rosen (2012), "Identification with Imperfect Instruments", Review of
        Economics and Statistics.
        """
        quantity = Quantity.of(_target(target, options, "assume", "defiers", *_CONF_OPTIONS))
        fit = self._fit
        shares, shape = _shares(defiers)
        check_choice("variance", variance, ("auto", "analytic", "bootstrap"))
        bootstrap = Bootstrap.of(alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress)
        lower, upper = fit.uses_range(assume, quantity, shares)
        if assume != "robust" and not fit.fits(assume):
            warn(f"assume={assume!r} does not fit the data, but this confidence set relies on it.")
        warn_if_range_is_open(fit.design, f"The set for {target}", lower=lower, upper=upper)
        if "monotonicity" in fit.chosen(assume, shares):
            warn_if_few(fit, quantity)

        def intervals(view: RobustFit, name: str) -> Array:
            run = RobustConfidence(view, bootstrap, resample=variance == "bootstrap")
            return run.intervals(assume, name, shares)

        return unions(fit.evaluate(quantity, intervals).tolist(), shape)

    def plot_bounds(
        self,
        target: str = "late",
        along: str | None = None,
        *,
        grid: Any = None,
        conf: bool = False,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Axes":
        """Plot a target's identified set under exclusion alone, against a group's share.

        The plots of "late" and "defier_late" also mark the Wald ratio.

        Parameters
        ----------
        target : str
            One of the targets.
        along : {"compliers", "defiers"}, optional
            Whose share is on the horizontal axis. By default the compliers' for an effect on
            them, and otherwise the defiers'.
        grid : int or array_like, optional
            The shares, or how many to take from those that fit.
        conf : bool
            Whether to add a confidence set at each share.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        **options
            Any option of the target and, with ``conf``, of `conf_set`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        chosen = _target(target, options, *(_CONF_OPTIONS if conf else ()))
        own = {key: options.pop(key) for key in TARGETS[target] if key in options}
        if along is None:
            along = "compliers" if averaged_over(Quantity.of(chosen).name) == "c" else "defiers"
        share = _SHARES[check_choice("along", along, _SHARES)]
        offset = self._fit.baseline.first_stage if along == "compliers" else 0.0
        size, identification = grid_size(grid), self._fit.without_monotonicity
        if size is None:
            defiers = share.check_grid(grid) - offset
        else:
            least, most = identification.defier_shares("exclusion")
            if not self._fit.fits("exclusion"):
                least = identification.monotone_defiers
            # At an end a group may vanish, and its set then jumps to the whole range.
            inset = 1e-6 * (most - least)
            defiers = np.unique(np.linspace(least + inset, most - inset, size))
        # A share of compliers below the first stage would need fewer than no defiers.
        possible = np.where((defiers > -1e-12) & (defiers <= 1), 0.0, np.nan)
        given = {"assume": "exclusion", "defiers": defiers.clip(0, 1), **own}
        found = [self.identified_set(target, **given)]
        if conf:
            found.append(self.conf_set(target, **given, **options))
        return plot_group_bounds(
            defiers + offset,
            *(np.array(tuple(ends)) + possible for ends in found),
            level=1 - options.get("alpha", 0.05),
            wald=self.params.get("late") if target in ("late", "defier_late") else None,
            labels=(share.label, chosen.label),
            ax=ax,
        )

    def plot_densities(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the two arms' partial densities by bin, and where they break the inequalities.

        The treated are above the axis and the untreated below it. Under all three assumptions the
        arm that favours a treatment has at least the other's mass in every bin. A shortfall is
        marked only if it is significant, and ``tests["both"]`` rejects.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        fit, given = self._fit, self._fit.identification
        turned = given.monotone_defiers > 0
        violated = fit.rule.runner.violated(fit.bins, turned) & fit.rule.tests["both"].rejected
        return plot_densities(given.binned, fit.bins, violated, fit.design.info, ax)

    def summary(self, claim: str | None = None, **options: Any) -> Summary:
        """Say which assumptions the data reject, and what can still be said.

        Parameters
        ----------
        claim : str, optional
            A claim such as ``"late >= 0"``, to check against the identified sets. By default, the
            sign of the Wald ratio.
        **options
            Any option of the claim's targets.

        Returns
        -------
        Summary
        """
        return summarise(findings(self._fit, claim, options))
