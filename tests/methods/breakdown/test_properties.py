"""Seeded properties of IVBreakdown's bounds, on latent populations whose effects are known."""

import numpy as np
import pandas as pd
import pytest

import ivsensitivity as ivs
from tests.references import breakdown_programme as oracle
from tests.references.breakdown_programme import TARGETS

approx = pytest.approx
SUPPORT = (-2.0, 0.5, 1.0, 4.0)


def populations(count, support=(0, 1)):
    """Yield populations whose instrument is not turned round."""
    for seed in range(count):
        population = oracle.draw_population(np.random.default_rng(seed), support, 1 + seed % 3)
        if oracle.true_values(population)["first_stage"] > 0.1:
            yield population


def inside(inner, outer):
    return outer.lower - 1e-9 <= inner.lower and inner.upper <= outer.upper + 1e-9


def settings(population):
    least = oracle.true_relaxation(population)
    keys = [("c", "defiers"), ("c_treatment", "c_outcome", "defiers")]
    return [{key: least[key] + 1e-12 for key in names} for names in keys]


@pytest.mark.slow
def test_truth_is_inside_sharp_inside_analytic_inside_published():
    signs = set()
    for population in populations(30):
        model, truth = oracle.model_of(population), oracle.true_values(population)
        fits = [model.fit(method) for method in ("sharp", "analytic", "published")]
        signs.add(np.sign(truth["late"]))
        for at in settings(population):
            for target in TARGETS:
                sharp, analytic = (res.identified_set(target, **at) for res in fits[:2])
                assert sharp.lower - 1e-8 <= truth[target] <= sharp.upper + 1e-8
                assert inside(sharp, analytic)
                if target != "ate":
                    assert inside(analytic, fits[2].identified_set(target, **at))
    assert signs == {-1, 1}


@pytest.mark.slow
def test_published_ate_holds_the_truth_at_the_exact_share():
    for population in populations(60):
        exact = population.w @ (population.d0 > population.d1)
        if population.x.max() == 0:
            res = oracle.model_of(population).fit("published")
            found = res.identified_set("ate", c=settings(population)[0]["c"], defiers=exact)
            assert found.lower - 1e-9 <= oracle.true_values(population)["ate"] <= found.upper + 1e-9


@pytest.mark.parametrize("adjust", ["cells", "logit"])
@pytest.mark.slow
def test_truth_is_inside_for_a_many_valued_outcome(adjust):
    for population in populations(12, SUPPORT):
        res, truth = (
            oracle.model_of(population, adjust=adjust).fit(),
            oracle.true_values(population),
        )
        for at in settings(population):
            for target in TARGETS:
                lower, upper = res.identified_set(target, **at)
                assert lower - 1e-7 <= truth[target] <= upper + 1e-7


@pytest.mark.parametrize("method", ["analytic", "sharp"])
@pytest.mark.slow
def test_potential_probabilities_hold_the_truth(method):
    for p in populations(6):
        for at in settings(p):
            frame = oracle.model_of(p).fit(method).potential_probabilities(**at)
            truth = {"E[Y(0)]": p.w @ p.y0, "E[Y(1)]": p.w @ p.y1}
            for z in (0, 1):
                d, y = oracle.realised(p, z)
                truth |= {f"P(D({z})=1)": p.w @ d, f"E[Y(D({z}))]": p.w @ y}
                for i, j in np.ndindex(2, 2):
                    truth[f"P(D({z})={i}, Y(D({z}))={j})"] = p.w @ ((d == i) & (y == j))
            truth = pd.Series(truth)[frame.index]
            assert len(frame) == 14
            assert truth.between(frame.lower - 1e-8, frame.upper + 1e-8).all()


@pytest.mark.parametrize("method", ["analytic", "published", "sharp"])
@pytest.mark.slow
def test_sets_are_nested_over_all_of_c(method):
    c, defiers = np.linspace(0, 1, 11)[:, None], np.array([0, 0.05, 0.3, 1])
    for population in populations(6):
        res = oracle.model_of(population).fit(method, strict=True)
        for target in set(TARGETS) - ({"ate"} if method == "published" else set()):
            found = res.identified_set(target, c=c, defiers=defiers)
            assert not found.is_empty[-1, -1]
            lower, upper = (
                np.nan_to_num(end, nan=v) for end, v in zip(found, (9, -9), strict=True)
            )
            for axis in (0, 1):
                assert (np.diff(lower, axis=axis) <= 1e-9).all()
                assert (np.diff(upper, axis=axis) >= -1e-9).all()


@pytest.mark.parametrize(("method", "support"), [("analytic", SUPPORT), ("sharp", (0, 1))])
@pytest.mark.slow
def test_flipping_the_outcome_mirrors_the_sets(method, support):
    at = {"c": np.array([0.02, 0.2, 0.7]), "defiers": 0.15}
    for population in populations(5, support):
        res = oracle.model_of(population).fit(method)
        flipped = oracle.model_of(population.assign(y=1 - population.y)).fit(method)
        for target in TARGETS[:4]:
            found, mirror = (r.identified_set(target, **at) for r in (res, flipped))
            assert found.lower == approx(-mirror.upper, abs=1e-9, nan_ok=True)
        assert res.breakdown_point("late >= -0.3", along="c") == approx(
            flipped.breakdown_point("late <= 0.3", along="c"), abs=1e-8
        )


@pytest.mark.parametrize("c", [0, 0.04, 0.3, 0.6, 1])
@pytest.mark.slow
def test_bounds_on_means_equal_a_linear_programme(c):
    rng = np.random.default_rng(1)
    z = rng.random(300) < 0.45
    data = pd.DataFrame(
        {"z": z, "d": rng.random(300) < 0.2 + 0.6 * z, "x": rng.integers(2, size=300)}
    )
    data["y"] = np.maximum(rng.normal(data.d, 1), 0)  # an atom at zero, and continuous above
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z] + x", data).fit(outcome_bounds=(-1, 6))
    frame = res.potential_probabilities(c=c)
    for arm in (0, 1):
        expected = 0
        for _, cell in data.groupby("x"):
            seen = cell.y[cell.z == arm].to_numpy()
            joint = np.append(np.full(len(seen), 1 / len(cell)), [0, 0])
            ends = oracle.mean_bounds(np.append(seen, [-1, 6]), joint, joint.sum(), c)
            expected += np.array(ends) * len(cell) / len(data)
        assert frame.loc[f"E[Y(D({arm}))]", ["lower", "upper"]].tolist() == approx(expected)


def test_a_binary_outcome_follows_the_binary_formulas_on_any_scale():
    def least(o, p, c):
        return max(o / (p + c), (o - c) / (p - c) if p > c else 0, o)

    joint, c, defiers = oracle.APPENDIX_C, 0.07, 0.03
    itt = least(0.3, 0.6, c) - 1 + least(0.3, 0.4, c)
    first_stage = 1 - least(0.15, 0.6, c) - least(0.1, 0.4, c)
    expected = (itt - defiers) / (first_stage + defiers)
    z, d, y = np.indices((2, 2, 2)).reshape(3, -1)
    for low, high in [(0, 1), (-3, 7)]:
        model = ivs.IVBreakdown(np.where(y, high, low), d, z, freq_weights=joint.ravel() * 1000)
        lower = model.fit().identified_set("late", c=c, defiers=defiers).lower
        assert lower == approx(expected * (high - low))


@pytest.mark.parametrize("method", ["analytic", "published", "sharp"])
@pytest.mark.slow
def test_cells_equal_separate_fits(method):
    population = oracle.draw_population(np.random.default_rng(5), cells=3)
    res = oracle.model_of(population).fit(method)
    for target in TARGETS:
        frame = res.by_cell(target, c=0.1, defiers=0.1)
        for x, cell in population.groupby("x"):
            alone = oracle.model_of(cell).fit(method).identified_set(target, c=0.1, defiers=0.1)
            assert frame.loc[x, ["lower", "upper"]].tolist() == approx(tuple(alone), nan_ok=True)
            assert frame.loc[x, "share"] == approx(cell.w.sum())
    assert len(res.potential_probabilities(c=0.1, by_cell=True)) == 14 * 3


@pytest.mark.parametrize("method", ["analytic", "published", "sharp"])
@pytest.mark.slow
def test_a_breakdown_point_is_where_the_set_meets_the_threshold(method):
    for population in populations(6):
        res = oracle.model_of(population).fit(method)
        threshold = res.params["late"] - 0.3
        point = res.breakdown_point(f"late >= {threshold}", along={"c": 1, "defiers": 2})
        before, after = (
            res.identified_set("late", c=t, defiers=2 * t) for t in (point - 1e-7, point + 1e-7)
        )
        assert before.is_empty or before.lower >= threshold
        assert after.lower < threshold


def test_an_instrument_that_lowers_take_up_is_turned_round():
    population = oracle.draw_population(np.random.default_rng(2), cells=2)
    res = oracle.model_of(population).fit()
    turned = oracle.model_of(population.assign(z=1 - population.z)).fit()
    assert turned.params.tolist() == approx(res.params.tolist())
    assert tuple(turned.identified_set("late", c=0.1)) == approx(
        tuple(res.identified_set("late", c=0.1))
    )
    assert "turned round" in turned.summary().as_csv()


@pytest.mark.slow
def test_a_wald_ratio_outside_the_range_is_refuted():
    res = oracle.table_model([500, 100, 300, 100, 100, 400, 100, 400]).fit()
    assert res.params["late"] == approx(6)
    assert res.identified_set("late").is_empty
    assert "refutes the baseline assumptions" in res.summary().as_csv()


def test_limiting_cases():
    perfect = oracle.table_model([60, 40, 0, 0, 0, 0, 30, 70])
    for method in ("analytic", "sharp"):
        for target in ("late", "ate"):
            assert tuple(perfect.fit(method).identified_set(target)) == approx((0.3, 0.3))
    one_sided = oracle.table_model([60, 40, 0, 0, 30, 10, 20, 40])
    # Nobody is treated in the control arm, so there can be no defiers, whatever the cap.
    assert tuple(one_sided.fit("sharp").identified_set("late", defiers=0.2)) == approx([1 / 6] * 2)
    for model in (perfect, one_sided):
        assert np.isfinite(model.fit().frontier_band(reps=99, rng=0).lower).all()
        assert "does not contradict" in model.fit().summary().as_csv()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.identified_set("late", c=0.1, c_outcome=0.1), "cannot be combined"),
        (lambda res: res.identified_set("late", c=1.2), r"c must lie in \[0, 1\]"),
        (lambda res: res.identified_set("late", defiers=np.nan), "defiers must lie"),
        (lambda res: res.by_cell("late", c=[0.1, 0.2]), "single number"),
        (lambda res: res.attaining_population("late"), "method='sharp'"),
        (lambda res: res.breakdown_point(along="c", c=0.1), "both vary"),
        (lambda res: res.model.fit("sharp", outcome_bounds=(0, 2)), "method='analytic'"),
        (lambda res: res.model.fit(outcome_bounds=(0, 0.5)), "must hold every value"),
        (lambda res: res.model.fit(outcome_bounds=(0, np.inf)), "two finite numbers"),
        (lambda res: res.model.fit("published").identified_set("ate", c_outcome=0), "published"),
        (lambda res: res.model.fit(outcome_bounds=(0, 2)).falsification_frontier(), "binary"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call(oracle.table_model(oracle.APPENDIX_C).fit())
