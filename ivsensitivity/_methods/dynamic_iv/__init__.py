"""DynamicIV: effects of treatment paths in a panel.

Picchetti, P. (2025). Essays in Instrumental Variables. Doctoral thesis, Insper. Chapter 2.

windows      the multiple differences that isolate path compliers, on arrays
propensity   the instrument's probability given the past, and how many lags it needs
selection    which windows of consecutive periods an effect can use
fit          the record of a fit, and effects with their influence functions
diagnostics  the usual 2SLS estimates for comparison, and checks of the assumptions
options      a user's paths, lags, periods and weights
estimates    Effect and LagEstimates, which the results return
model        DynamicIV
results      DynamicIVResults
report       the summary
"""
