"""LinearIV: two-stage least squares when the instruments have direct effects or are confounded.

It joins Conley, Hansen and Rossi (2012), "Plausibly Exogenous", with Cinelli and Hazlett (2025),
"An Omitted Variable Bias Framework for Sensitivity Analysis of Instrumental Variables". With
several instruments it adds Masten and Poirier (2021), "Salvaging Falsified Instrumental Variable
Models".

=============== ==========================================================================
moments.py      The cross-products, and the inequality from which every set follows
sets.py         Identified sets in closed form
columns.py      Terms as columns, or as fixed effects
absorb.py       Fixed effects: singletons, demeaning, degrees of freedom and leverage
regression.py   Both regressions on the instruments, with the controls partialled out
sandwich.py     Covariances: robust, clustered one or two ways, and jackknifed
baseline.py     2SLS, OLS, the effective F, Hansen's J, and the cross-products' covariance
inversion.py    Tests that a weak instrument does not harm, and the sets that they accept
limits.py       Where a claim stops being significant
calibration.py  Omitted variables as strong as the controls
violations.py   What a user says about each instrument's direct effect
parameters.py   The sensitivity parameters in words, and their yardsticks
fit.py          Claims, limits and bands
analyses.py     Robustness values, calibration, local-to-zero and the adaptive set
model.py        LinearIV
results.py      LinearIVResults
report.py       The summary's findings
plots.py        Contours over the two R2 values
=============== ==========================================================================
"""
