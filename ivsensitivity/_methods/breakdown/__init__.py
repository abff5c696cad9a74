"""IVBreakdown: Picchetti, "Breakdown Analysis for Instrumental Variables with Binary Outcomes".

It also follows chapter 3 of his *Essays in Instrumental Variables* (2025), and adds any outcome, an
ordered treatment (Angrist and Imbens 1995), a direct effect, and sharp bounds.

Mathematics
    events.py          events about (D, Y), and the rules that bound them
    tails.py           how far defiers can move the outcome
    closed_form.py     the "analytic" and "published" bounds on effects
    programme.py       many linear programmes from a few calls to HiGHS
    latent.py          the latent types, and the programme over them
    sharp.py           the "sharp" bounds
    piecewise.py       numbers that remember which linear terms they came from
Estimation
    layers.py          a variable as a stack of binary ones
    memo.py            results kept for a root search
    cells.py           bounds averaged over covariate cells
    cell_estimator.py  estimates and draws from cells
    outcome_groups.py  the working model of a variable, and groups of similar rows
    dual_tables.py     the one-pass bound, for covariates that do not form cells
    one_pass.py        estimates and draws from it
    crossfit.py        CrossFit, a first step of scikit-learn estimators
    refutation.py      what the sample refutes
    doses.py           which doses the instrument moves
Inference
    optimism.py        the bias of bounds in small cells
    long_tails.py      wider limits for a skewed outcome
    draws.py           a statistic's errors, along a path
    confidence.py      the LATE's confidence set under a weak instrument
    step_choice.py     the experiment behind epsilon="auto"
    cautions.py        warnings about limits
Interface
    parameters.py      the targets and sensitivity parameters
    yardsticks.py      what to judge a breakdown point by
    fit.py             the record of a fit
    model.py           IVBreakdown
    results.py         IVBreakdownResults
    tables.py          its data frames
    report.py          its summary
"""
