"""Count a sample's clusters in effect, and correct its units when they are few."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import indicators
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.design.few_rows import warn_if_few_rows, warn_if_skewed
from ivsensitivity._core.design.jackknife import (
    Correction,
    Jackknife,
    check_small_sample,
    effective_count,
)
from ivsensitivity._core.design.table import Table, Units
from ivsensitivity._core.errors import DataError, held_warnings
from ivsensitivity._core.input.grouping import ranks

# Residuals then lose a tenth of their variance to the means of their own cells.
_HIGH_LEVERAGE = 0.1
_MOST_LEVERAGE = 0.75
# Beside this many clusters, a covariate's leverage is not worth a pass over the rows.
_MANY_CLUSTERS = 2_000


def with_small_sample(design: Design, small_sample: Any) -> Design:
    """Return the design with units that carry the correction asked for.

    Covariances and draws that are made from ``table.units`` then follow it.
    """
    table, adjustment, info = design.table, design.adjustment, design.info
    arm = table.instrument.astype(np.int64)
    propensity = adjustment.propensity[table.cell]
    weight = 1 / np.where(arm, propensity, 1 - propensity)
    role = "treatment" if info.instrument is None else "instrument"
    name = f"the {role} {info.instrument or info.treatment}"
    cell = block = table.cell if adjustment.kind == "cells" else np.zeros_like(arm)
    columns = None
    if table.units.clustered and adjustment.kind == "cells":
        block = linked_cells(table.units, cell)
    elif table.units.clustered:
        cell, columns = _cluster_covariates(design)
        block = cell
    units = corrected_units(
        table.units,
        small_sample,
        arm,
        f"value of {name}",
        weight=weight,
        cell=cell,
        block=block,
        columns=columns,
    )
    if small_sample:
        rows, copies = units.matrix, units.copies
        if units.clustered:
            rows, copies = sparse.diags_array(table.mass / table.count), table.count
        shares = _shares(rows, copies, arm, weight)
        by_row = table.outcome if units.clustered else table.outcome[_first_entry(units)]
        warn_if_skewed(shares, copies, table.outcome, table.mass, info.outcome, by_row)
    return _with_units(design, units)


def _with_units(design: Design, units: Units) -> Design:
    adjustment = copy.copy(design.adjustment)
    adjustment.table = replace(design.table, units=units)
    return replace(design, adjustment=adjustment)


def corrected_for_cell(design: Design, cell: int, small_sample: Any) -> Design:
    """Return the design with the correction that one cell's own units call for."""
    table, info = design.table, design.info
    own = table.keep_cells(np.arange(table.n_cells) == cell)
    what = f"value of {info.instrument or info.treatment} in this cell"
    correction = corrected_units(own.units, small_sample, own.instrument, what).correction
    if correction is None or not correction.applied:
        return design
    with held_warnings():  # the whole sample's have been given
        units = with_small_sample(design, True).table.units
    return _with_units(design, replace(units, correction=correction))


def corrected_units(
    units: Units,
    small_sample: Any,
    arm: Array,
    what: str,
    *,
    weight: Array | float = 1.0,
    cell: Array | None = None,
    block: Array | None = None,
    columns: Array | None = None,
) -> Units:
    """Return units that carry the correction asked for.

    ``arm`` numbers, for each entry, the groups whose means are compared, and ``what`` completes
    "one ..." in a message about one of them. ``weight`` is the first step's, and ``cell`` says
    where it takes means apart. ``block`` numbers sets of cells that share no unit with another
    set, and ``columns[unit]`` holds any other covariates that are constant within a unit.
    """
    small_sample = check_small_sample(small_sample)
    matrix, copies = units.matrix, units.copies
    arm, arms = ranks(arm.astype(np.int64))
    weight = np.broadcast_to(weight, len(arm))
    shares = _shares(matrix, copies, arm, weight)
    count, variances = int(copies.sum()), np.sum(shares**2, axis=1)
    if not units.clustered and small_sample is not True:
        if small_sample == "auto":
            warn_if_few_rows(shares, copies, what)
        correction = Correction(count, effective_count(variances, copies), False, False)
        return replace(units, correction=correction, jackknife=None)

    if small_sample and (copies @ (shares > 0)).min() < 2:
        raise DataError(
            f"One {what} occurs in a single {'cluster' if units.clustered else 'observation'}, so "
            "its effect cannot be told from that one's own luck, and no standard error is valid. "
            "For the estimates alone, use fit(small_sample=False) and ignore the standard errors."
        )
    cell = np.zeros_like(arm) if cell is None else cell
    stratum = ranks(arms * cell + arm)[0]
    leverage = np.zeros(len(copies))
    if columns is not None and block is not None:
        leverage = _leverage(columns, shares, block[_first_entry(units)])
    lost = _lost_to_cells(units, stratum, cell, weight) + float(np.mean(leverage @ shares))
    blocks = 0
    if small_sample and block is not None and units.clustered:
        unit, blocks = _joined(shares, block[_first_entry(units)])
        if blocks:
            join = indicators(unit, int(unit.max()) + 1).T
            matrix, copies = sparse.csr_array(join @ matrix), np.ones(join.shape[0], dtype=np.int64)
            variances = np.sum((join @ shares) ** 2, axis=1)
            leverage = np.minimum(join @ leverage, _MOST_LEVERAGE)
    correction = Correction.choose(
        small_sample,
        count,
        effective_count(variances, copies),
        units.clustered,
        needed=lost > _HIGH_LEVERAGE,
    )
    if not correction.applied:
        return replace(units, correction=correction, jackknife=None)
    jackknife = Jackknife.of(matrix, copies, stratum, arm, cell, leverage)
    return replace(units, correction=replace(correction, blocks=blocks), jackknife=jackknife)


def _shares(matrix: sparse.csr_array, copies: Array, arm: Array, weight: Array) -> Array:
    """Return each unit's part ``[unit, arm]`` of an arm's adjusted mean."""
    shares = np.stack([matrix @ (weight * (arm == k)) for k in range(arm.max() + 1)]).T
    return shares / (copies @ shares)


def _first_entry(units: Units) -> Array:
    return units.matrix.indices[units.matrix.indptr[:-1]]


def linked_cells(units: Units, cell: Array) -> Array:
    """Number, for each entry, the sets of cells that are linked by a cluster in common."""
    from scipy.sparse.csgraph import connected_components

    matrix, size = units.matrix, int(cell.max()) + 1
    first = np.repeat(cell[_first_entry(units)], np.diff(matrix.indptr))
    links = sparse.coo_matrix((np.ones(len(first)), (first, cell[matrix.indices])), (size, size))
    return connected_components(links, directed=False)[1].astype(np.int64)[cell]


def _cluster_covariates(design: Design) -> tuple[Array, Array | None]:
    """Split the covariates that are constant within clusters, or vary mostly between them.

    Return each entry's level of the categorical one with most levels, and each cluster's means
    of the others.
    """
    table, matrix = design.table, design.table.units.matrix
    own, cells = table.cell[_first_entry(table.units)], table.cell[matrix.indices]
    first = np.repeat(own, np.diff(matrix.indptr))
    levels, columns = [], []
    for values in design.covariates.factors.values():
        categorical = isinstance(values, pd.Categorical)
        codes = values.codes.astype(np.int64) if categorical else values
        if all(np.array_equal(codes[cells[:n]], codes[first[:n]]) for n in (1000, None)):
            if categorical:
                levels.append(ranks(codes))
            else:
                columns.append(codes[own].reshape(len(own), -1))
        elif not categorical and len(own) < _MANY_CLUSTERS:
            columns += _mostly_between(table, values.reshape(len(values), -1)[table.cell])
    levels.sort(key=lambda found: found[1])
    block = levels.pop()[0][table.cell] if levels else np.zeros_like(table.cell)
    columns += [codes[own, None] == np.arange(size) for codes, size in levels]
    return block, np.hstack(columns).astype(float) if columns else None


def _mostly_between(table: Table, values: Array) -> list[Array]:
    """Return the clusters' means of each column that has most of its variance between them."""
    units, centred = table.units, values - table.mass @ values
    mass = units.matrix.sum(axis=1)
    means = units.matrix @ centred / mass[:, None]
    between = (units.copies * mass) @ means**2 > table.mass @ centred**2 / 2
    return [means[:, between]] if between.any() else []


def _leverage(columns: Array, shares: Array, block: Array) -> Array:
    """Return each unit's leverage in its arms' regressions on columns, net of blocks."""
    found = np.zeros(len(columns))
    spread = columns.std(axis=0)
    columns = columns / np.where(spread > 0, spread, 1)
    for share in shares.T:
        member = indicators(block, int(block.max()) + 1, share).T
        means = member @ columns / np.maximum(member.sum(axis=1), 1e-300)[:, None]
        centred = (columns - means[block]) * np.sqrt(share)[:, None]
        left, singular, _ = np.linalg.svd(centred, full_matrices=False)
        found = np.maximum(found, np.sum(left[:, singular > 1e-7] ** 2, axis=1))
    return np.minimum(found, _MOST_LEVERAGE)


def _lost_to_cells(units: Units, stratum: Array, cell: Array, weight: Array) -> float:
    """Return a unit's average share of its stratum, in cells that have several units."""
    if not cell.any():
        return 0.0
    mass, size = units.copies @ units.matrix, int(stratum.max()) + 1
    held = units.matrix @ indicators(stratum, size)
    concentration = units.copies @ held.power(2) / np.bincount(stratum, mass) ** 2
    shared = units.copies @ (units.matrix @ indicators(cell, int(cell.max()) + 1) > 0) > 1
    return float(np.average(concentration[stratum] * shared[cell], weights=mass * weight))


def _joined(shares: Array, block: Array) -> tuple[Array, int]:
    """Make one unit of each block that has a single cluster in an arm; count those blocks.

    That cluster's residual is zero, so only the spread between blocks shows its noise
    (de Chaisemartin and Ramirez-Cuellar 2024).
    """
    size = int(block.max()) + 1
    in_arm = indicators(block, size).T @ (shares > 0).astype(float)
    whole = (in_arm.min(axis=1) < 2) & (np.bincount(block, minlength=size) > 1)
    unit = np.where(whole[block], block, size + np.arange(len(block)))
    return ranks(unit)[0], int(whole.sum())
