"""IVMonotonicity: how many defiers, and how unlike the compliers, a conclusion can bear.

Noack, C. (2020), "Sensitivity of LATE Estimates to Violations of the Monotonicity Assumption".
The bounds on distributions are in ``_core.theory.monotonicity``, which IVRobustBounds shares.

Mathematics
    effects       averages and distribution functions as linear functionals of those bounds
    gap           the bounds when delta limits the gap between average effects
    cells         the population: one pooled cell, or the worst case over covariate cells
    ends          one end of a target's set
    targets       the targets, their options and their ranges
Estimation
    outcome_grid  a short support for the outcome
    arm_masses    each arm's distribution on that support
    denoising     violations of monotonicity that noise explains
    estimation    from a design to the population, pooled or cell by cell
    search        where a claim first fails among the pairs that the data allow
    fit           what was estimated
Inference
    kinks         maxima that the bootstrap can handle
    draws         draws of the boundaries
    limits        confidence sets, limits and bands from them
Interface
    model, results, frontier, tables, report, plots
"""
