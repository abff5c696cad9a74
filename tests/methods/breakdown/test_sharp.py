"""The sharp sets against a separately written programme, and what refutation does to them."""

import highspy
import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import ivsensitivity as ivs
from tests.references import breakdown_programme as oracle
from tests.references import ordered_programme as with_direct

approx = pytest.approx


@pytest.mark.slow
def test_sets_equal_the_programme_and_are_empty_with_it():
    outcomes = []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        population = oracle.draw_population(rng, cells=1 + seed % 3)
        res = oracle.model_of(population).fit("sharp", strict=True)
        names = ["c", "defiers"] if seed % 2 else ["c_treatment", "c_outcome", "defiers"]
        for scale in (0.01, 0.15, 1):
            at = {name: scale * rng.random() for name in names}
            for target in ("late", oracle.TARGETS[1 + seed % 5]):
                expected = oracle.programme(population, target, **at)
                found = res.identified_set(target, **at)
                outcomes.append(expected is None)
                assert found.is_empty == (expected is None)
                assert expected is None or tuple(found) == approx(expected, abs=1e-7)
    assert 0 < sum(outcomes) < len(outcomes)


def arbitrary_table(seed):
    types = oracle.latent_types().assign(x=0)
    types["d"], types["y"] = oracle.realised(types, types.z)
    joint = np.random.default_rng(seed).dirichlet(np.full(8, 0.7)).reshape(2, 2, 2)
    return types.assign(w=joint[types.z, types.d, types.y] / 4)


@pytest.mark.filterwarnings("ignore::ivsensitivity.SensitivityWarning")
@pytest.mark.slow
def test_falsification_frontier_equals_the_programme():
    kinds = set()
    for seed in range(25):
        table = arbitrary_table(seed)
        if table.w @ (table.d * (table.z - table.w @ table.z)) < 0:
            continue
        grid = [0, 0.05, 0.2]
        found = oracle.model_of(table).fit().falsification_frontier(grid=grid).values
        expected = [(oracle.programme(table, "defiers", c=c) or [np.inf])[0] for c in grid]
        assert found == approx(expected, abs=1e-7)
        kinds |= {0 if value == 0 else 1 + np.isinf(value) for value in found}
    assert kinds == {0, 1, 2}


def expand(frame):
    """Turn an attaining population into masses of types, with independent Y(0) and Y(1)."""
    takes = {"complier": (0, 1), "always-taker": (1, 1), "never-taker": (0, 0), "defier": (1, 0)}
    rows = [
        (x, *takes[row.type], y0, y1, row.instrument, row.share * chance)
        for x, row in frame.iterrows()
        for y0, y1 in np.ndindex(2, 2)
        if (chance := abs(1 - y0 - row.mean_y0) * abs(1 - y1 - row.mean_y1)) > 1e-13
    ]
    population = pd.DataFrame(rows, columns=["x", "d0", "d1", "y0", "y1", "z", "w"])
    population["d"], population["y"] = oracle.realised(population, population.z)
    return population


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_attaining_population_fits_the_data_and_the_assumptions(seed):
    population = oracle.draw_population(np.random.default_rng(seed), cells=1 + seed % 3)
    res, least = oracle.model_of(population).fit("sharp"), oracle.true_relaxation(population)
    names = ["c", "defiers"] if seed % 2 else ["c_treatment", "c_outcome", "defiers"]
    at = {name: least[name] + 0.02 for name in names}
    keys = ["x", "z", "d", "y"]
    for target in oracle.TARGETS:
        for end, value in zip(("lower", "upper"), res.identified_set(target, **at), strict=True):
            frame = res.attaining_population(target, end=end, **at)
            assert frame.fits.all()
            assert frame[["share", "mean_y0", "mean_y1"]].stack().between(-1e-9, 1 + 1e-9).all()
            found = expand(frame)
            gap = found.groupby(keys).w.sum().sub(population.groupby(keys).w.sum(), fill_value=0)
            assert gap.abs().max() < 1e-9
            assert oracle.true_values(found)[target] == approx(value, abs=1e-8)
            needed = oracle.true_relaxation(found)
            assert all(needed[name] <= at[name] + 1e-7 for name in names)


def test_attaining_population_keeps_the_users_coding_of_the_instrument():
    res = oracle.table_model(oracle.APPENDIX_C[::-1]).fit("sharp")
    frame = res.attaining_population("late", defiers=0.1)
    assert frame.groupby("instrument").share.sum().tolist() == approx([0.6, 0.4])
    assert res.attaining_population("late").empty


@pytest.mark.slow
def test_the_frontier_is_the_least_cap_that_fits_and_lets_the_claim_fail():
    res = oracle.table_model(oracle.APPENDIX_C).fit("sharp")
    table = arbitrary_table(0)
    table["w"] = oracle.APPENDIX_C[table.z, table.d, table.y] / 4
    for threshold in (0.25, 0.45):
        frontier = res.frontier(f"late >= {threshold}", grid=[0, 0.02, 0.05])
        for c, cap in zip(frontier.grid, frontier.values, strict=True):
            if cap == 0:  # the claim fails at the least cap that fits
                cap = oracle.programme(table, "defiers", c=c)[0]
            below = oracle.programme(table, "late", c=c, defiers=cap - 1e-5)
            assert below is None or below[0] >= threshold
            assert oracle.programme(table, "late", c=c, defiers=cap + 1e-5)[0] < threshold


@pytest.mark.slow
def test_cells_refuted_by_noise_leave_a_usable_answer(census):
    model = ivs.IVBreakdown.from_formula("worked ~ [morekids ~ samesex] + age + black", census)
    res = model.fit("sharp")
    assert res.by_cell("late").is_empty.any()
    assert tuple(res.identified_set("late")) == approx([res.params["late"]] * 2)
    assert model.fit("sharp", strict=True).identified_set("late").is_empty
    assert not res.attaining_population("late").fits.all()
    # A direct effect as large as the ITT breaks the claim; none of it goes to fitting the noise.
    assert res.breakdown_point(along="direct") == approx(-res.params["itt"])
    assert len(res.by_cell("late", direct=0.01)) == len(res.by_cell("late"))
    assert "assumptions beyond noise" in res.summary().as_csv()
    sharp, analytic = (r.identified_set("late", c=0.002, defiers=0.003) for r in (res, model.fit()))
    assert analytic.lower <= sharp.lower + 1e-9 < sharp.upper <= analytic.upper + 1e-9


@pytest.mark.slow
def test_one_clearly_refuted_cell_empties_the_set():
    z, d, y = np.indices((2, 2, 2)).reshape(3, -1)
    counts = np.append(oracle.APPENDIX_C * 1e5, np.array([4, 4, 1, 1, 1, 1, 4, 4]) * 1e5)
    columns = (np.tile(column, 2) for column in (y, d, z))
    res = ivs.IVBreakdown(*columns, np.repeat([0, 1], 8), freq_weights=counts).fit("sharp")
    assert res.identified_set("late").is_empty
    assert res.falsification_frontier(grid=[0]).values == approx([1 / 24])
    assert "Sampling noise cannot explain" in res.summary().as_csv()


@pytest.mark.slow
def test_infeasible_draws_still_give_bands_and_confidence_sets():
    res = oracle.table_model(oracle.APPENDIX_C, 400).fit("sharp")
    band = res.frontier_band("late >= 0.1", grid=8, reps=99, rng=0)
    assert 0 < band.lower[0] < band.values[0] - 0.01
    for target in ("late", "ate"):
        found = res.identified_set(target, defiers=0.05)
        wide = res.conf_set(target, defiers=0.05, reps=99, rng=0)
        assert wide.lower < found.lower <= found.upper < wide.upper


def test_sharp_needs_a_binary_outcome_and_cells(pensions):
    with pytest.raises(ValueError, match="analytic"):
        ivs.IVBreakdown.from_formula("nettfa ~ [p401k ~ e401k]", pensions).fit("sharp")
    with pytest.raises(ValueError, match="adjust='cells'"):
        ivs.IVBreakdown.from_formula("pira ~ [p401k ~ e401k] + age", pensions, adjust="spline").fit(
            "sharp"
        )


@pytest.mark.parametrize("method", ["analytic", "published", "sharp"])
@pytest.mark.parametrize("axes", [None, ("defiers", "c"), ("c_treatment", "c_outcome")])
@pytest.mark.slow
def test_the_plot_shades_the_refuted_region(method, axes):
    # The effect of assignment exceeds the first stage, which the margins alone refute.
    res = oracle.table_model([500, 100, 300, 100, 100, 400, 100, 400]).fit(method)
    ax = res.frontier(grid=4, axes=axes).plot()
    assert "Refuted in the sample" in ax.get_legend_handles_labels()[1]


@pytest.mark.slow
def test_sets_with_a_direct_effect_equal_the_programme():
    outcomes = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        people = with_direct.draw_population(rng, [0, 1], [0, 1], cells=1 + seed % 3)
        people.loc[(people.d0 == people.d1) & (people.y0 > people.y1), "w"] *= 1 + 60 * (seed % 2)
        people["w"] /= people.w.sum()
        res = with_direct.model_of(people).fit("sharp", strict=True)
        for direct in (0.002, 0.15):
            at = {"c": 0.02 * rng.random(), "defiers": 0.03 * rng.random(), "direct": direct}
            for target in ("late", "complier_itt"):
                expected, found = (
                    with_direct.programme(people, target, **at),
                    res.identified_set(target, **at),
                )
                outcomes.append(expected is None)
                assert found.is_empty == (expected is None)
                assert expected is None or tuple(found) == approx(expected, abs=1e-7)
    assert 0 < sum(outcomes) < len(outcomes)


@pytest.mark.slow
def test_the_ate_is_inside_sharp_inside_analytic_with_a_direct_effect():
    outside_without = 0
    for seed in range(10):
        people = with_direct.draw_binary_population(np.random.default_rng(seed))
        model, at = with_direct.model_of(people), with_direct.true_relaxation(people)
        sharp, analytic = (model.fit(m).identified_set("ate", **at) for m in ("sharp", "analytic"))
        ends = [analytic.lower, sharp.lower, people.w @ people.gain, sharp.upper, analytic.upper]
        assert np.diff(ends).min() >= -1e-8
        outside_without += ends[2] not in model.fit().identified_set("ate", **at | {"direct": 0})
    assert outside_without


def test_a_direct_effect_can_stand_in_for_defiers():
    # Treated failures fall from 1/8 to 1/12 under assignment: 1/24 are defiers, or affected.
    res = oracle.table_model(oracle.APPENDIX_C).fit("sharp")
    assert res.falsification_point(along="direct") == approx(1 / 24)
    frontier = res.falsification_frontier(along="direct", grid=[0, 0.03, 0.05])
    assert frontier.values == approx([1 / 24, 1 / 24 - 0.03, 0], abs=1e-7)
    frame = res.attaining_population("late", direct=0.1)
    compliers = frame[frame.type == "complier"]
    assert frame.share @ frame.direct == approx(0.1)
    late = np.average(compliers.mean_y1 - compliers.mean_y0, weights=compliers.share)
    assert late == approx(res.identified_set("late", direct=0.1).lower)


def test_published_has_no_direct_effect():
    res = oracle.table_model(oracle.APPENDIX_C).fit("published")
    with pytest.raises(ValueError, match="cannot take direct"):
        res.breakdown_point(along="direct")
    assert "Exclusion" not in res.summary().as_text()


def test_a_users_own_solver_can_choose_its_threads():
    for threads in (4, 2):
        oracle.table_model(oracle.APPENDIX_C).fit("sharp").identified_set("late", defiers=0.1)
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("threads", threads)
        solver.addVars(1, np.zeros(1), np.ones(1))
        assert solver.run() == highspy.HighsStatus.kOk
    highspy.Highs.resetGlobalScheduler(True)


def test_a_small_arm_beside_a_huge_one_gets_a_binomial_pvalue():
    res = oracle.table_model([300, 100, 130, 70, 1e12, 0.5e12, 0.8e12, 1.7e12]).fit()
    # Treated failures are 130 of 600 in arm 0, against a fifth in arm 1.
    assert res._fit.refutation.pvalue == approx(4 * binom.sf(129, 600, 0.2), rel=1e-6)
