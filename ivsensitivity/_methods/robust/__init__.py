"""IVRobustBounds: bounds that drop exclusion or monotonicity whole.

Kédagni, Wu and Cui (2025), "Robust Identification in Randomized Experiments with Noncompliance".
A *menu* is what is assumed beside random assignment: exclusion, monotonicity or both.

compliance     effects on the four compliance types, given bounds on their outcome totals
bounds         those bounds under each menu, from the arms' distributions
targets        the targets and their options
fit            which menus fit the data, and the sets that follow
moments        the bounds as intersections of smooth functions of a few means
intersections  confidence intervals for an intersection of bounds
confidence     confidence sets under each menu
model          IVRobustBounds
results        IVRobustBoundsResults
report         what the summary says
plots          the figures
"""
