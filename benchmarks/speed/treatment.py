"""TreatmentBreakdown's band against a plain loop, and its growth with the sample."""

import numpy as np

import ivsensitivity as ivs
from benchmarks._harness import peak_megabytes, ratio_row, side_by_side
from ivsensitivity._core.inference.bands import band_widths
from ivsensitivity._methods.treatment.effect_distribution import benefit_ends

CLAIM, SHARE, GRID = "benefit >= 0.5", 0.5, np.linspace(0, 0.3, 50)


def plain_frontier(values, cdfs, p):
    """Equation 9, one grid point at a time. What does not depend on c is done once."""
    beaten = np.searchsorted(values[0], values[1])
    own, rival = cdfs[1], np.append(0, cdfs[0])[beaten]
    found = np.empty(len(GRID))
    for j, c in enumerate(GRID):
        high = np.minimum(own * p / (p - c), (own * p + c) / (p + c))
        low = np.maximum(rival * (1 - p) / (1 - p + c), (rival * (1 - p) - c) / (1 - p - c))
        before = np.append(0, high[:-1])
        ranked = np.maximum(np.minimum(low, high) - before, 0).sum()
        free = max((low - before).max(), 0)
        found[j] = (ranked - SHARE) / (ranked - free)
    return found


def plain_band(data, reps=1000):
    """The same estimator and bootstrap, in a loop over draws and grid points."""
    data = data.sort_values("y")
    y, d, rng = data["y"].to_numpy(), data["d"].to_numpy(), np.random.default_rng(0)
    arms = [d == 0, d == 1]
    values = [y[arm] for arm in arms]

    def theta(counts):
        return [np.cumsum(counts[arm]) / counts[arm].sum() for arm in arms], counts @ d / len(d)

    cdfs, p = theta(np.ones(len(d)))
    estimate, deviations = plain_frontier(values, cdfs, p), np.empty((reps, len(GRID)))
    for row in deviations:
        drawn, drawn_p = theta(np.bincount(rng.integers(len(d), size=len(d)), minlength=len(d)))
        moved = [np.sort(2 * new - old).clip(0, 1) for new, old in zip(drawn, cdfs, strict=True)]
        row[:] = (plain_frontier(values, moved, 2 * drawn_p - p) - estimate) / 2
    return estimate.clip(0, 1), deviations


def band(data, formula="y ~ [d]", reps=1000):
    res = ivs.TreatmentBreakdown.from_formula(formula, data).fit()
    return res.frontier_band(CLAIM, grid=GRID, reps=reps, rng=0, progress=False)


def profile(data):
    """Time the three stages of the 1,000 draws, in the blocks that a band uses."""
    sampler = ivs.TreatmentBreakdown.from_formula("y ~ [d]", data).fit()._fit.sampler({})
    rng = np.random.default_rng(0)
    blocks = sampler.draw(rng, 250, 2.0).blocks()
    resample, perturb, bound = side_by_side(
        lambda: [sampler.masses(rng, 250) for _ in range(4)],
        lambda: [sampler.draw(rng, 250, 2.0) for _ in range(4)],
        lambda: [benefit_ends(blocks, 0.0, GRID[None], upper=False) for _ in range(4)],
    )
    return {
        "Resampling the rows": resample,
        "Perturbing and ordering the cdfs": perturb - resample,
        "The bounds at 50 points": bound,
    }


def run():
    data = ivs.datasets.simulate_treatment(2000, rng=0)
    estimate, deviations = plain_band(data)
    np.testing.assert_allclose(band(data).values, estimate, atol=1e-8)
    ours, plain, least_area = side_by_side(
        lambda: band(data),
        lambda: plain_band(data),
        lambda: band_widths(deviations, 0.05, "min_area", GRID),
        repeat=3,
    )
    small, large = (ivs.datasets.simulate_treatment(n, rng=0) for n in (10_000, 100_000))
    few, many = side_by_side(lambda: band(small, reps=199), lambda: band(large, reps=199), repeat=2)
    rows = [
        ratio_row(
            "Fit, frontier and 1,000-draw band, N = 2,000",
            ours,
            "plain numpy loop",
            plain,
            at_least=10,
        ),
        ratio_row("Minimum-area step, 1,000 draws", least_area, "one second", 1.0, at_most=1),
        ratio_row(
            "199-draw band, N = 100,000", many, "N = 10,000 (N log N is 12.5)", few, at_most=12.5
        ),
    ]
    rows += [
        {
            "Stage of the 1,000 draws": stage,
            "Seconds": seconds,
            "Share of the loop": seconds / plain,
        }
        for stage, seconds in profile(data).items()
    ]
    large["x"] = np.random.default_rng(1).normal(size=len(large))
    for task, formula, reps in [
        ("Fit and 199-draw band, N = 100,000", "y ~ [d]", 199),
        ("Fit and 19-draw band, N = 100,000, a continuous covariate", "y ~ [d] + x", 19),
    ]:
        peak = peak_megabytes(lambda formula=formula, reps=reps: band(large, formula, reps))
        target = f"under 1,000: {'met' if peak < 1000 else 'MISSED'}"
        rows.append({"Task": task, "Peak megabytes": peak, "Target": target})
    return rows
