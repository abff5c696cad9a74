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
    for gap in np.linspace(0, 0.6, 50):
        y = (1 + gap * np.array([-1, 0, 1, 0])[kind]) * (d - 0.5) + noise
        res = ivs.LinearIV(y, d, z[:, :3]).fit()
        if 6 < res.j_stat < 7.5:  # J's 5% value is 5.99, and at 7.81 the set is empty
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


def test_a_cell_is_judged_by_its_own_clusters():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(120), 10)
    data = {"d": g % 2, "g": g, "cell": np.searchsorted([2, 8], g, "right")}
    data["y"] = rng.normal(size=120)[g] + rng.normal(size=1200)
    res = ivs.TreatmentBreakdown.from_formula("y ~ [d] + C(cell)", data, groups="g").fit()
    rows = {name: values[data["cell"] == 1] for name, values in data.items()}
    alone = ivs.TreatmentBreakdown.from_formula("y ~ [d]", rows, groups="g").fit()
    assert res.conditional(1).df["ate"] == pytest.approx(5)
    assert res.conditional(1).bse["ate"] == pytest.approx(alone.bse["ate"], rel=0.15)

    with pytest.warns(ivs.SmallSampleWarning, match="in this cell occurs in a single cluster"):
        pair = res.conditional(0)
    assert pair.params["ate"] == pytest.approx(data["y"][10:20].mean() - data["y"][:10].mean())
    assert pair.bse.isna().all() and "occurs in a single cluster" in words(pair)
    for target in ("ate", "benefit"):
        with pytest.raises(ivs.DataError, match="single cluster"):
            pair.conf_set(target, reps=19)


def districts(exposure):
    rng = np.random.default_rng(0)
    g, post, _ = np.indices((len(exposure), 2, 100)).reshape(3, -1)
    d = rng.random(len(g)) < 0.2 + 0.7 * exposure[g] * post
    y = d + 0.3 * rng.normal(size=(len(exposure), 2))[g, post] + rng.normal(size=len(g))
    data = {"y": y, "d": d, "z": exposure[g], "post": post, "g": g}
    return ivs.FuzzyDiD.from_formula("y ~ [d ~ z]", data, time="post", groups="g")


def test_no_degree_is_chosen_that_fits_each_exposed_cluster_exactly():
    model = districts(np.r_[0.4, 0.6, 0.8, 1, np.zeros(36)])
    band = model.fit().mte_band(reps=99, rng=0)
    assert np.all((band.uniform_lower < 1) & (band.uniform_upper > 1))
    with pytest.warns(ivs.SmallSampleWarning, match="alone has its exposure"):
        model.fit(degree=(1, 4))


def test_tc_wald_counts_the_clusters_on_each_side_of_its_cutoff():
    res = districts(np.r_[0, 0, np.linspace(0.3, 1, 58)]).fit(cutoff=0)
    # Two clusters hold half of the controls each, and 58 share the exposed.
    effective = (2 / 2**2 + 58 / 58**2) ** 2 / (2 / 2**4 + 58 / 58**4)
    assert res.df["tc_wald"] == pytest.approx(effective - 1) and res.df["wald_did"] > 10
    with pytest.warns(ivs.SmallSampleWarning, match="tc_wald has no standard error"):
        res = districts(np.r_[0, np.linspace(0.3, 1, 59)]).fit(cutoff=0)
    assert res.bse.isna().to_dict() == {name: name == "tc_wald" for name in res.params.index}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ivsensitivity.SensitivityWarning")
@pytest.mark.parametrize("design", ["classes", "weights"])
def test_noise_within_clusters_is_no_signal(design):
    room, signals = np.repeat(np.arange(240), 10), []
    for rng in map(np.random.default_rng, range(100)):
        z, x = rng.integers(2, size=(2, 2400))[:, room if design == "classes" else slice(None)]
        y, taken = rng.random((2, 2400))
        weights = rng.lognormal(size=2400) if design == "weights" else None
        model = ivs.IVBreakdown(
            y < 0.5, taken < 0.2 + 0.5 * z, z, x, weights=weights, groups=room // 4
        )
        signals.append(model.fit().calibrate()["signal"].iloc[0] > 0)
    assert np.mean(signals) <= 0.12  # three standard errors above 5%


@pytest.mark.filterwarnings("ignore::ivsensitivity.SmallSampleWarning")
def test_hansens_j_allows_for_what_fixed_effects_fit():
    rng = np.random.default_rng(0)
    z, (u, v) = rng.normal(size=(400, 3)), rng.normal(size=(2, 400))
    model = ivs.LinearIV(u, z.sum(axis=1) + v, z, absorb=np.arange(400) // 4)
    assert model.fit().j_stat == pytest.approx(model.fit(small_sample=False).j_stat * 3 / 4)


def test_dummies_for_a_few_pairs_of_clusters_give_the_paired_t_test():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(24), 10)
    y = rng.normal(size=24)[g] + rng.normal(size=240)
    data = {"y": y, "d": g % 2, "z": g % 2, "pair": g // 2, "g": g}
    res = ivs.LinearIV.from_formula("y ~ [d ~ z] + C(pair)", data, groups="g").fit()
    gaps = np.diff(y.reshape(12, 2, 10).mean(axis=2))
    assert res.bse["effect"] == pytest.approx(gaps.std(ddof=1) / 12**0.5, rel=0.03)
    free = ivs.LinearIV.from_formula("y ~ [d ~ z] + C(pair)", data).fit()
    assert res.calibrate().loc["C(pair)", "r2_outcome"] == pytest.approx(
        free.calibrate().loc["C(pair)", "r2_outcome"]
    )


def test_a_limit_on_a_kink_allows_for_a_fixed_number_of_treated_clusters():
    # With rates of 0.35 and 0.65 and half treated, both arms' bounds bend at c = 0.15, their root.
    g, place = np.indices((60, 20)).reshape(2, -1)
    y = place < 7 + 6 * (g % 2) + np.tile([-4, -4, 0, 0, 4, 4], 10)[g]
    model = ivs.TreatmentBreakdown(y, g % 2, groups=g)
    corrected, plain = (model.fit(small_sample=option) for option in ("auto", False))
    assert corrected.breakdown_point("ate >= 0", along="c") == pytest.approx(0.15)
    lower, usual = (
        res.breakdown_conf_int("ate >= 0", along="c", rng=0)[0] for res in (corrected, plain)
    )
    assert 0 < lower < usual and corrected.bse.equals(plain.bse)
