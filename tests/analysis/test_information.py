"""AICc, BIC, c-hat, QAICc, WAIC and averaged estimates. The data are simulated, but for dippers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from analysis.checked import from_values, mean_fit, mean_posterior, normal_draws, quietly, series
from observations.kinds import KINDS, TRUTH, data_of, model_of
from records import changed
from scipy import special, stats

import popssm as ps

pytestmark = pytest.mark.filterwarnings("error::popssm.PopssmWarning")
UNIT, VAGUE = ps.Uniform(0, 1), ps.Normal(0, 10)
PHI, P = ps.Param("phi", UNIT), ps.Param("p", UNIT)
COUNTS, X = np.array([12, 25, 9, 31, 22, 44, 18, 39, 52, 33]), np.arange(10) / 10
Y = np.random.default_rng(3).normal(1, 1, 14)


def best(observations, data, starts=1):
    return ps.Model(observations=observations).maximize(data, engine="embedded", starts=starts)


def cjs(data, survival=PHI, detection=P):
    return best([ps.Recaptures("birds", survival=survival, detection=detection)], data)


@pytest.fixture(scope="module")
def trends():
    a, b = ps.Param("a", VAGUE), ps.Param("b", VAGUE)
    data = ps.Data(y=series(COUNTS), x=series(X))
    means = {"flat": ps.exp(a), "trend": ps.exp(a + b * ps.Column("x"))}
    return {k: best([ps.Observe("y", ps.Poisson(x.named("mean")))], data) for k, x in means.items()}


@pytest.fixture(scope="module")
def dippers(shared):
    histories = ps.read_histories(shared / "data/dipper/capture_histories.csv", first_year=1981)
    table = pd.DataFrame({"year": range(1981, 1987), "flood": [0, 1, 1, 0, 0, 0]})
    data, flood = ps.Data(table, birds=histories), ps.Column("flood")
    by_flood = ps.Param("wet", UNIT) * flood + ps.Param("dry", UNIT) * (1 - flood)
    phi, p = ps.Param("phi", UNIT, by="year"), ps.Param("p", UNIT, by="year")
    fits = {"phi(.)p(.)": cjs(data), "phi(t)p(.)": cjs(data, phi)}
    fits["phi(flood)p(.)"] = cjs(data, by_flood.named("phi"))
    with pytest.warns(ps.PopssmWarning, match="confounded"):
        return fits | {"phi(t)p(t)": cjs(data, phi, p)}


def test_the_dipper_has_the_criteria_of_program_mark(dippers, shared):
    constant = dippers["phi(.)p(.)"]  # as in shared/data/mark/dipper_phidot_pdot.out
    assert constant.sample_size == 426
    assert (constant.aicc, constant.bic) == pytest.approx((670.86603, 678.94654), abs=1e-5)
    assert "AICc 670.87 (sample size 426)" in repr(constant)
    published = pd.read_csv(shared / "reference/dipper_published.csv", index_col=[1, 0])
    deviance = published.sort_index().loc["minus2loglik", "estimate"][list(dippers)]
    k = np.array([2, 7, 3, 11])
    by_hand = deviance + 2 * k + 2 * k * (k + 1) / (426 - k - 1)
    found = ps.compare(dippers, by="aicc")
    np.testing.assert_allclose(found.table()["aicc"][by_hand.index], by_hand, atol=5e-3)
    assert found.weights.idxmax() == "phi(flood)p(.)" and found.sample_size == 426
    assert "The effective sample size is 426." in repr(found)


def test_a_constant_is_averaged_with_each_year_and_a_confounded_estimate_is_not(dippers):
    found = ps.compare(dippers, by="aicc")
    table, weights = found.estimates(), found.weights
    for year, models in [(1983, list(dippers)), (1986, list(dippers)[:3])]:
        label, shares = f"phi[{year}]", weights[models] / weights[models].sum()
        own = [dippers[x].estimates.loc["phi" if x == "phi(.)p(.)" else label] for x in models]
        own = pd.DataFrame(own, index=models)
        mean = shares @ own["estimate"]
        se = np.sqrt(shares @ (own["se"] ** 2 + (own["estimate"] - mean) ** 2))
        ends = special.expit(
            special.logit(mean) + np.array([-1, 1]) * 1.959964 * se / (mean - mean**2)
        )
        np.testing.assert_allclose(table.loc[label], [mean, se, *ends, weights[models].sum()])
    assert "phi" not in table.index
    wet = dippers["phi(flood)p(.)"].estimates.loc["wet"]
    np.testing.assert_allclose(table.loc["wet"], [*wet, weights["phi(flood)p(.)"]])


def test_a_poisson_regression_has_the_textbook_values(trends):
    fitted = trends["trend"].estimates["estimate"].filter(like="mean").to_numpy()
    c_hat = ((COUNTS - fitted) ** 2 / fitted).sum() / (10 - 2)
    assert 1 < trends["trend"].c_hat() == pytest.approx(c_hat, rel=1e-3)
    means, k = [COUNTS.mean(), fitted], np.array([1, 2])
    deviance = np.array([-2 * stats.poisson.logpmf(COUNTS, x).sum() for x in means])
    for by, options, exact in [
        ("aicc", {}, deviance + 2 * k + 2 * k * (k + 1) / (9 - k)),
        ("bic", {}, deviance + k * np.log(10)),
        ("bic", {"sample_size": 50}, deviance + k * np.log(50)),
        ("qaicc", {"c_hat": 3}, deviance / 3 + 2 * (k + 1) + 2 * (k + 1) * (k + 2) / (8 - k)),
        ("qaicc", {"c_hat": 0.7}, deviance + 2 * k + 2 * k * (k + 1) / (9 - k)),
    ]:
        table = ps.compare(trends, by=by, **options).table().loc[list(trends)]
        np.testing.assert_allclose(table[by], exact)
        np.testing.assert_allclose(table["weight"], special.softmax(-exact / 2))
    with pytest.warns(ps.PopssmWarning, match="c-hat of 4.34 suggests that even 'trend'"):
        found = ps.compare(trends, by="qaicc")
    assert found.c_hat == trends["trend"].c_hat()
    assert "from 'trend' on 8.0 degrees of freedom. It counts as one more" in repr(found)
    se = trends["trend"].estimates.loc["b", "se"] * found.c_hat**0.5
    assert found.estimates().loc["b", "se"] == pytest.approx(se)
    assert found.plot().axes[0].get_title("left").startswith("QAICc")


def test_a_model_with_too_many_parameters_gets_no_weight(trends):
    with pytest.warns(ps.PopssmWarning, match="too small for the parameters of 'trend'"):
        found = ps.compare(trends, by="aicc", sample_size=3)
    assert found.weights.to_dict() == {"flat": 1, "trend": 0}
    assert "b" not in found.estimates().index and found.plot()
    with pytest.raises(ps.ModelError, match="too small"):
        ps.compare(trends, by="aicc", sample_size=2)


def test_errors_of_the_likelihood_are_warned_of_when_they_matter(trends):
    def rough(loglik, error, mcse=0.01):
        record = trends["flat"]._record
        accuracy = replace(record.accuracy, loglik_error=error, loglik_mcse=mcse)
        details = replace(record.details, accuracy=accuracy)
        return changed(trends["flat"], loglik=loglik, details=details)

    ps.compare({"a": rough(0, 0, 0.05), "b": rough(-0.01, 0, 0.05)})  # a tie, either way
    ps.compare({"a": rough(0, 0.9), "b": rough(-1, 0.9)})
    ps.compare({"a": rough(0, 0.9, 0.3), "b": rough(-3, 0)})
    with pytest.warns(ps.PopssmWarning, match=r"is 0\.(73.*0\.52|27.*0\.48)"):
        ps.compare({"a": rough(0, 0.9), "b": rough(-1, 0)})


def test_options_without_effect_and_bad_values_are_refused(trends):
    for options, message in [
        ({"c_hat": 2}, 'c_hat= belongs to by="qaicc"'),
        ({"by": "aicc", "c_hat": 2}, "c_hat= belongs"),
        ({"by": "aic", "sample_size": 20}, "sample_size= belongs"),
        ({"by": "bic", "prior_weights": {"flat": 1, "trend": 2}}, "prior_weights= belongs"),
        ({"by": "qaicc", "c_hat": 0}, "positive number"),
        ({"by": "qaicc", "c_hat": "2"}, "positive number"),
        ({"by": "bic", "sample_size": np.inf}, "positive number"),
        ({"by": "bic", "sample_size": 0.5}, "at least 1"),
        ({"by": "waic"}, "model.fit"),
    ]:
        with pytest.raises(ps.ModelError, match=message):
            ps.compare(trends, **options)


def test_the_sample_size_adds_up_the_data_sets_and_skips_blanks():
    histories = pd.DataFrame({"ch": ["111", "100", "011", "001"], "n": [3, 5, 7, 11]})
    tags = pd.DataFrame({"year": 2001, "first_week": [1, 2], "last_week": 4, "died": [0, 1]})
    data = ps.Data(
        birds=ps.read_histories(histories, first_year=2001),
        tags=tags,
        y=series([3, np.nan, 4]),
        earlier=pd.DataFrame({"parameter": ["p"], "estimate": [0.7], "se": 0.03}),
    )
    observations = [
        ps.Recaptures("birds", survival=PHI, detection=P),
        ps.KnownFate("tags", survival=PHI**0.1),
        ps.Observe("y", ps.Poisson(5 * PHI)),
        ps.Estimates("earlier", of=[P]),
    ]
    found = ps.compare({"a": best(observations, data)}, by="bic")
    assert found.sample_size == (2 * 3 + 5 + 7) + (4 + 3) + 2 + 1
    assert "18 from 'birds'" in repr(found)


def test_c_hat_is_pearsons_for_an_m_array_with_no_sparse_cell():
    counts = np.array([[60, 31, 12, 97], [0, 85, 20, 95], [0, 0, 66, 134]])
    table = pd.DataFrame(counts[:, :3], columns=["2002", "2003", "2004"])
    table.insert(0, "released", 200)
    table.insert(0, "release_year", [2001, 2002, 2003])
    found = cjs(ps.Data(birds=table))
    phi, p = found.estimates["estimate"][["phi", "p"]]
    gap = np.arange(3) - np.arange(3)[:, None]
    chances = np.where(gap >= 0, phi * p * (phi * (1 - p)) ** gap, 0)
    expected = 200 * np.column_stack([chances, 1 - chances.sum(1)])
    pearson = ((counts - expected)[expected > 0] ** 2 / expected[expected > 0]).sum()
    with pytest.warns(ps.PopssmWarning, match=r"only (3.9|4.0|4.1) degrees of freedom"):
        # The leverage takes the observed information, which is a little off the expected.
        assert found.c_hat() == pytest.approx(pearson / (6 - 2), rel=0.02)


def flock(rng, marked, copies, years=9, phi=0.6, p=0.5):
    """Capture histories of groups of animals that live, die and are seen together."""
    first = np.arange(years - 1).repeat(marked)[:, None]
    age = np.arange(years) - first
    alive = (age >= 0) & (age < rng.geometric(1 - phi, first.shape))
    seen = (age == 0) | (alive & (rng.random(age.shape) < p))
    table = pd.DataFrame(
        {"ch": ["".join(row) for row in seen.astype(int).astype(str)], "n": copies}
    )
    return ps.Data(birds=ps.read_histories(table, first_year=2001))


@pytest.mark.parametrize(
    ("marked", "copies", "times"),
    [
        (40, 1, 12),
        (40, 3, 12),
        *(pytest.param(n, k, 150, marks=pytest.mark.long) for n, k in [(10, 1), (15, 4), (300, 2)]),
    ],
)
def test_c_hat_is_the_number_of_copies_of_each_animal(marked, copies, times):
    rng = np.random.default_rng(0)
    found = [cjs(flock(rng, marked, copies)).c_hat() for _ in range(times)]
    assert stats.sem(found) < 0.15 * copies
    assert np.mean(found) == pytest.approx(copies, abs=3.5 * stats.sem(found))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")
@pytest.mark.parametrize(
    "kind", [x for x in KINDS if isinstance(x, type) and x is not ps.Estimates]
)
def test_c_hat_is_one_for_every_kind_of_counts_inside_an_integrated_model(kind):
    options = {"engine": "embedded", "starts": TRUTH, "verify": False}
    found = [model_of(kind).maximize(data_of(kind, x), **options).c_hat() for x in range(80)]
    assert np.mean(found) == pytest.approx(1, abs=3.5 * stats.sem(found))


def test_c_hat_of_counts_of_a_population_needs_its_path_to_be_certain(trends):
    def growing(size):
        start = ps.exp(ps.Param("a", VAGUE))
        counted = ps.Observe("y", ps.Poisson(ps.N()))
        model = ps.Model(
            ["n"], initial=start, processes=[ps.Dynamics("n", size)], observations=[counted]
        )
        return model.maximize(ps.Data(y=series(COUNTS)), engine="embedded", starts=2, verify=False)

    size = ps.N() * ps.exp(ps.Param("r", ps.Normal(0, 0.3)))
    assert growing(size).c_hat() == pytest.approx(trends["trend"].c_hat(), rel=0.02)
    with pytest.raises(ps.ModelError, match=r"cannot be estimated .* random abundance"):
        growing(ps.Normal(size, 3)).c_hat()


def test_c_hat_is_refused_for_a_saturated_model_and_doubted_for_other_data(trends):
    data = ps.Data(y=series(COUNTS), z=series(Y[:10]))
    own, mean = (ps.Param("m", ps.HalfNormal(50), by=by) for by in ("year", None))
    saturated = best([ps.Observe("y", ps.Poisson(own))], data)
    with pytest.raises(ps.ModelError, match=r"'all', the most general .* no degrees of freedom"):
        ps.compare(trends | {"all": saturated}, by="qaicc")
    both = best([ps.Observe("y", ps.Poisson(mean)), ps.Observe("z", ps.Normal(mean / 30, 1))], data)
    with pytest.warns(ps.PopssmWarning, match="even 'a' does not fit.*also discounts 'z'"):
        ps.compare({"a": both}, by="qaicc")


def test_waic_has_its_closed_form_for_a_normal_mean():
    found = ps.compare({sd: mean_fit(Y, sd) for sd in (0.2, 5.0)}, by="waic")
    table = found.table()
    for sd in table.index:
        mean, variance = mean_posterior(Y, sd)
        penalty = (variance**2 / 2 + variance * (Y - mean) ** 2).sum()
        within = stats.norm.logpdf(Y, mean, np.sqrt(1 + variance)).sum()
        exact = [-2 * (within - penalty), penalty]
        assert table.loc[sd, ["waic", "p_waic"]].tolist() == pytest.approx(exact, abs=0.01)
    np.testing.assert_allclose(table["delta"], table["waic"] - table["waic"].min())
    np.testing.assert_allclose(
        found.by_data_set().set_index("model")["waic"][table.index], table["waic"]
    )


def test_waic_is_doubted_where_single_values_sway_the_fit():
    own = ps.Param("mu", ps.Normal(0, 50), by="year")
    model = ps.Model(observations=[ps.Observe("y", ps.Normal(own, 1))])
    with pytest.warns(ps.PopssmWarning, match="WAIC of 'a' is up to .* from the leave-one-out"):
        ps.compare({"a": quietly(model, ps.Data(y=series(Y)))}, by="waic")


def test_posteriors_are_averaged_as_a_mixture():
    scales = {"tight": 0.5, "vague": 5.0}
    found = ps.compare({k: mean_fit(Y, sd) for k, sd in scales.items()}, by="evidence")
    row, weights = found.estimates().loc["mu"], found.weights[list(scales)].to_numpy()
    means, variances = np.array([mean_posterior(Y, sd) for sd in scales.values()]).T
    assert weights.min() > 0.2 and row["weight"] == pytest.approx(1)
    assert row["mean"] == pytest.approx(weights @ means)
    spread = weights @ (variances + (means - row["mean"]) ** 2)
    assert row["sd"] ** 2 == pytest.approx(spread, rel=2e-3)
    below = [weights @ stats.norm.cdf(row[x], means, variances**0.5) for x in ("q2.5", "q97.5")]
    assert below == pytest.approx([0.025, 0.975], abs=1e-3)


def test_sites_are_averaged_by_name_and_a_constant_stands_for_each():
    data = ps.Data(y=pd.DataFrame({"year": [2001, 2002], "north": [4, 6], "south": [9, 7]}))
    fits = {}
    for name, by, sites in [
        ("one", None, ["north", "south"]),
        ("each", "site", ["south", "north"]),
    ]:
        observed = ps.Observe("y", ps.Poisson(ps.Param("m", ps.HalfNormal(20), by=by)))
        model = ps.Model(sites=sites, observations=[observed])
        fits[name] = model.maximize(data, engine="embedded", starts=1)
    found = ps.compare(fits)
    one, each = found.weights[list(fits)]
    exact = {"m[north]": one * 6.5 + each * 5, "m[south]": one * 6.5 + each * 8}
    assert found.estimates()["estimate"].to_dict() == pytest.approx(exact)


def test_one_name_on_two_scales_is_not_averaged():
    data, logit = ps.Data(y=series([4, 6, 5])), ps.Param("p", VAGUE)
    fits = {}
    for name, p, mean, sd in [("plain", P, 0.5, 0.09), ("logit", ps.inv_logit(logit), 0, 0.36)]:
        model = ps.Model(observations=[ps.Observe("y", ps.Binomial(10, p.named("chance")))])
        fits[name] = from_values(model, data, p=normal_draws(mean, sd))
    with pytest.warns(ps.PopssmWarning, match="'p' is a probability in one model"):
        assert list(ps.compare(fits, by="evidence").estimates().index) == ["chance"]
