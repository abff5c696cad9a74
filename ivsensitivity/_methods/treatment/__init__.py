"""TreatmentBreakdown: Masten and Poirier (2020), "Inference on Breakdown Frontiers".

Mathematics
    distributions.py        each arm's cdf in each cell, and how far c-dependence can tilt it
    potential_outcomes.py   bounds on means, cdfs and quantiles
    effect_distribution.py  bounds on the share who benefit
    smoothed_benefit.py     smooth bounds outside those, for smoothed_band
    quantile_process.py     linear quantile regression at many levels
    quantile_columns.py     its regressors, with a factor's dummies eliminated
Estimation
    conditional_cdfs.py     what the bounds ask of a first step
    cells.py                the first step by empirical cdfs
    regressions.py          the first step by a logit and a regression for the outcome
    outcome_regression.py   those regressions
    targets.py              the targets, and which bound answers each
    search.py               a root search that passes over a large sample a few times
Inference
    thresholds.py           bounds on benefit at a few thresholds, and a ceiling on their error
    benefit_limits.py       confidence limits for benefit, from those
    sums.py                 normal draws of sparse sums
    cautions.py             where a large c leaves a bound to a few observations
    smoothed_population.py  the population on which epsilon is chosen
    fit.py                  the record of what was estimated
Interface
    model.py, results.py, report.py
"""
