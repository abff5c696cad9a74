"""FuzzyDiD: marginal and average effects in a fuzzy difference-in-differences design.

Picchetti, P. (2025). Essays in Instrumental Variables. Doctoral thesis, Insper. Chapter 1.

rows         the arrays that every estimator reads
basis        polynomials and splines of the exposure
wald         the two Wald ratios
take_up      the first stage
sieve        the marginal treatment effect as a ratio of derivatives
control      the control-function and reweighted estimators
levels       the levels of covariates that must be left out
two_periods  a sample, checked and arranged as two periods
clusters     the effective number of clusters, and the choice of the jackknife
tuning       the options, the common support and the knots
cross_validation
             the choice of degrees
selection    the choice of the model behind the curve, and its checks
fit          the record of a fit, and which estimators a design supports
checks       tests of the assumptions, for the summary
covariate_values
             a user's values of the covariates, as values of the model's columns
curve        the marginal treatment effect at chosen points, and its bands
mte_band     MTEBand and the plot
model        FuzzyDiD
results      FuzzyDiDResults
report       the summary
"""
