"""Valid designs on which a procedure must hold, warn or refuse. benchmarks/ has their rates."""

import numpy as np
import pytest

import ivsensitivity as ivs


def words(res):
    return " ".join(str(res.summary()).split())


def sites(rng, harmed=False):
    """Twelve sites of 3,000 rows. No untreated complier has the outcome, so noise shows misfits."""
    site = np.repeat(np.arange(12), 3000)
    z, (u, v) = rng.integers(2, size=len(site)), rng.random((2, len(site)))
    d = u < 0.2 + 0.2 * z
    y = v < np.where(d, 0.3, 0.2 * (u > 0.4) + 0.2 * harmed * z * (site == 0))
    return {"y": y, "d": d, "z": z, "site": site, "room": np.arange(len(site)) // 100}


def test_a_cell_that_is_one_cluster_cannot_refute_the_baseline():
    data, formula = sites(np.random.default_rng(0)), "y ~ [d ~ z] + C(site)"
    res = ivs.IVBreakdown.from_formula(formula, data, groups="site").fit()
    assert "noise cannot explain" not in words(res) and "They fail in" not in words(res)


def test_a_cell_with_many_clusters_can():
    data, formula = sites(np.random.default_rng(0), harmed=True), "y ~ [d ~ z] + C(site)"
    res = ivs.IVBreakdown.from_formula(formula, data, groups="room").fit()
    assert "They fail in 1 of 12 cells. Sampling noise cannot explain" in words(res)


def test_a_small_arm_without_a_rare_kind_is_no_evidence():
    # 14 of 1,350 against 0 of 150: Fisher's one-sided p is 0.23.
    counts = {"z": [0, 0, 0, 0, 1, 1, 1], "d": [0, 0, 1, 1, 0, 0, 1], "y": [0, 1, 0, 1, 0, 1, 0]}
    rows = np.repeat(np.arange(7), [405, 405, 526, 14, 22, 23, 105])
    data = {name: np.array(values)[rows] for name, values in counts.items()}
    data["x"] = np.random.default_rng(0).normal(size=1500)
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z] + x", data).fit()
    assert "Sampling noise can explain" in words(res)


@pytest.mark.parametrize("model", [ivs.IVBreakdown, ivs.LinearIV])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_long_tail_in_one_of_two_equal_arms_warns(model, weighted):
    rng = np.random.default_rng(0)
    z = np.arange(500) % 2
    d, weights = z * (rng.random(500) < 0.4), rng.uniform(1, 2, 500) if weighted else None
    model(d + rng.normal(size=500), d, z, weights=weights).fit()
    y = np.round(d * rng.lognormal(0, 1.5, 500) + rng.random(500), 1)
    with pytest.warns(ivs.SmallSampleWarning, match="extreme values of .* in one arm"):
        model(y, d, z, weights=weights).fit()


def test_a_logit_with_under_ten_rows_to_a_slope_warns():
    rng = np.random.default_rng(0)
    z, x = np.arange(400) % 2, rng.normal(size=(400, 21))
    d = rng.random(400) < 0.2 + 0.5 * z
    y = d + rng.normal(size=400)
    ivs.IVBreakdown(y, d, z, x[:, :20])
    with pytest.warns(ivs.SmallSampleWarning, match="21 slopes.* only 200 observations"):
        ivs.IVBreakdown(y, d, z, x)


def test_covariates_nearly_constant_in_clusters_count_as_constant_ones_do():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(30), 40)
    x, d = rng.normal(size=(30, 3))[g], rng.random(1200) < 0.2 + 0.5 * (g % 2)
    y = d + rng.normal(size=30)[g] + rng.normal(size=1200)
    exact, near = (
        ivs.IVBreakdown(y, d, g % 2, x + size * rng.normal(size=x.shape), groups=g).fit().bse["itt"]
        for size in (0, 1e-3)
    )
    assert near == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("controls", ["", " + x"])
def test_one_treated_state_under_absorbed_effects_is_refused(controls):
    rng = np.random.default_rng(0)
    state, year = np.indices((50, 10)).reshape(2, -1)

    def model(treated):
        z = (state < treated) * (year >= 5)
        y, x, noise = rng.normal(size=(3, 500))
        data = {"y": y, "d": z + noise / 20, "z": z, "x": x, "state": state, "year": year}
        options = {"absorb": ["state", "year"], "groups": "state"}
        return ivs.LinearIV.from_formula("y ~ [d ~ z]" + controls, data, **options)

    with pytest.raises(ivs.DataError, match="occurs in a single cluster"):
        model(1).fit()
    assert model(2).fit().df["effect"] < 10


def test_a_set_that_disagreement_shortens_warns():
    rng = np.random.default_rng(1)
    z, kind = rng.integers(2, size=(2000, 4)), rng.integers(4, size=2000)
    d, noise = z[np.arange(2000), kind], rng.normal(size=2000)
    warned = []
    for gap in np.linspace(0, 0.6, 25):
        y = (1 + gap * np.array([-1, 0, 1, 0])[kind]) * (d - 0.5) + noise
        res = ivs.LinearIV(y, d, z[:, :3]).fit()
        if 4.5 < res.j_stat < 7:  # the joint 5% value is 7.81, which leaves under 3.84
            with pytest.warns(ivs.SensitivityWarning, match="shorter than conf_int"):
                warned.append(res.conf_set("effect"))
    assert warned


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ivsensitivity.SensitivityWarning")
def test_the_set_covers_with_instruments_that_rest_on_two_clusters():
    g, covers = np.repeat(np.arange(50), 10), []
    arm = np.where(g < 6, g // 2 + 1, 0)
    for rng in map(np.random.default_rng, range(100)):
        z, shock = rng.normal(size=(2, 50))[:, g]
        d = z + (arm > 0) + rng.normal(size=500)
        data = {"y": d + shock + rng.normal(size=500), "d": d, "z": z, "arm": arm, "g": g}
        res = ivs.LinearIV.from_formula("y ~ [d ~ z + C(arm)]", data, groups="g").fit()
        covers.append(1 in res.conf_set("effect"))
    assert np.mean(covers) >= 0.93
