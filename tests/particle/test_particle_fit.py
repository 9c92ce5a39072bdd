import numpy as np
import pandas as pd
import pytest
from particle import tiny_population as tiny
from scipy import special, stats

import popssm as ps
from popssm.numeric.particles import initial

pytestmark = pytest.mark.filterwarnings("error")
TRUTH = tiny.Truth()


def fit(model=None, data=None, **options):
    options = {"particles": 64_000, "batches": 16, "draws": 500, "seed": 1} | options
    return (model or tiny.model()).fit(data or tiny.data(), "particle", **options)


def check_evidence(result, truth, largest_error=0.03):
    run = result.particle_run
    assert abs(run.log_evidence - truth) < 4 * run.log_evidence_mcse < 4 * largest_error


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"resampling": "residual"},
        {"algorithm": "auxiliary"},
        {"algorithm": "auxiliary", "rejection": 0.9},
    ],
    ids=str,
)
def test_the_posterior_and_evidence_are_those_of_a_sum_over_all_states(options):
    result = fit(**options)
    run = result.particle_run
    TRUTH.check(result, min(2000, run.effective_ancestors))
    check_evidence(result, TRUTH.log_evidence)
    assert (abs(run.filtered["mean"] - TRUTH.filtered) < 4 * run.filtered["mcse"]).all()
    assert (run.filtered["mcse"] < 0.02).all()
    np.testing.assert_allclose(
        run.by_year["log_evidence"], TRUTH.yearly_log_evidence, atol=4 * run.log_evidence_mcse
    )
    filtered = result.states(kind="filtered")["mean"]
    assert (abs(filtered - TRUTH.filtered) < 4 * TRUTH.filtered_sd / np.sqrt(2000)).all()


@pytest.mark.parametrize("algorithm", ["bootstrap", "auxiliary"])
def test_kernel_smoothing_gives_every_particle_its_own_value_at_little_bias(algorithm):
    small = {"particles": 16_000, "algorithm": algorithm}
    plain, smooth = fit(**small), fit(**small, smoothing=0.02)
    distinct = [len(np.unique(x.posterior["phi"])) for x in (plain, smooth)]
    assert distinct[1] > 1.1 * distinct[0]
    TRUTH.check(smooth, min(2000, smooth.particle_run.effective_ancestors))


def test_rejection_control_leaves_more_ancestors():
    counts = tiny.data([8, 6, 4])
    plain, controlled = (fit(data=counts, rejection=x).particle_run for x in (0, 0.95))
    assert controlled.effective_ancestors > 2 * plain.effective_ancestors


def test_the_reported_errors_match_the_spread_between_runs():
    runs = [fit(particles=8000, batches=8, draws=100, seed=s).particle_run for s in range(30)]
    for found, errors in [
        ([r.log_evidence for r in runs], [r.log_evidence_mcse for r in runs]),
        ([r.errors["mean"]["phi"] for r in runs], [r.errors["mcse"]["phi"] for r in runs]),
    ]:
        ratio = np.std(found, ddof=1) / np.sqrt(np.mean(np.square(errors)))
        assert abs(np.log(ratio)) < 4 * np.sqrt(1 / 58 + 1 / 420)


@pytest.mark.parametrize("tempered", [False, True])
def test_data_far_sharper_than_the_prior_do_not_deplete_the_particles(tempered, monkeypatch):
    """Three rates, each known to 1% of its prior, would leave one particle in 100,000."""
    monkeypatch.setattr(initial, "_GOOD_PROPOSAL", float(tempered))
    a, b = ps.Param("a", ps.Normal(0, 10)), ps.Param("b", ps.Gamma(2, rate=0.1))
    model = tiny.model(
        tiny.PHI,
        ps.Recaptures("rings", survival=tiny.PHI, detection=1),
        ps.Estimates("earlier", of=[a]),
        ps.Observe("eggs", ps.Poisson(1000 * b)),
    )
    data = tiny.data(
        rings=tiny.marray([1000, 1000], [610, 590]),
        earlier=pd.DataFrame({"parameter": ["a"], "estimate": [3.0], "se": [0.01]}),
        eggs=pd.DataFrame({"year": [1998], "eggs": [4000]}),
    )
    result = fit(model, data)
    truth = tiny.Truth(extra=np.exp(1200 * np.log(2 * tiny.GRID) + 800 * np.log(2 - 2 * tiny.GRID)))
    rest = stats.norm.logpdf(3, 0, np.hypot(10, 0.01)) + stats.nbinom.logpmf(4000, 2, 0.1 / 1000.1)
    check_evidence(result, truth.log_evidence - 2000 * np.log(2) + rest)
    summary, error = result.summary(), 4 / np.sqrt(2000)
    assert result.particle_run.effective_ancestors > 2000
    assert abs(summary["mean"]["phi"] - truth.phi) < error * truth.phi_sd
    assert abs(summary["mean"]["b"] - 4002 / 1000.1) < error * np.sqrt(4002) / 1000
    assert summary["sd"]["a"] == pytest.approx(0.01, rel=error)


def test_marked_rates_that_depend_on_abundance_use_the_whole_path():
    crowded = tiny.PHI / (1 + 0.2 * ps.N(at="start"))
    model = tiny.model(crowded, ps.Recaptures("rings", survival=crowded, detection=1))
    result = fit(
        model, tiny.data([3, 2, 4], rings=tiny.marray([10, 10], [4, 4])), particles=128_000
    )
    rate = tiny.GRID[:, None] / (1 + 0.2 * tiny.SIZES)
    moves = tiny.transitions(rate) * (rate**4 * (1 - rate) ** 6)[..., None]
    mass = tiny.forward_backward(moves, [3, 2, 4])[0][-1].sum(-1) * stats.beta.pdf(tiny.GRID, 2, 2)
    check_evidence(result, np.log(mass.mean()))
    row = result.particle_run.errors.loc["phi"]
    assert abs(row["mean"] - mass @ tiny.GRID / mass.sum()) < 4 * row["mcse"] < 0.02


def test_a_model_of_marked_animals_alone_has_the_beta_posterior():
    model = ps.Model(observations=[ps.Recaptures("rings", survival=tiny.PHI, detection=1)])
    result = fit(model, ps.Data(rings=tiny.marray([30, 20], [20, 10])))
    check_evidence(result, special.betaln(32, 22) - special.betaln(2, 2))
    assert result.summary()["mean"]["phi"] == pytest.approx(32 / 54, abs=4 * 0.066 / np.sqrt(2000))


def test_the_defaults_go_on_until_there_are_enough_ancestors():
    run = tiny.model().fit(tiny.data([7, 2, 6, 1]), "particle", seed=1).particle_run
    assert run.particles > 200_000
    assert run.effective_ancestors > 4000


def test_a_dying_population_is_never_negative():
    model = tiny.model(arrivals=0)
    sizes = fit(model, tiny.data([3, 2, 1, 0, 0]), smoothing=0.02).posterior["N"].values
    assert sizes.min() == 0
    assert (np.diff(sizes, axis=2) <= 0).all()


def test_depletion_is_reported_and_there_is_no_rhat():
    with pytest.warns(ps.PopssmWarning, match="depleted.*uneven in 2002") as caught:
        result = fit(data=tiny.data([3, 2, 7, 3]), particles=2000)
    assert caught[0].filename == __file__
    by_year = result.particle_run.by_year
    assert by_year["unique_ancestors"].is_monotonic_decreasing
    assert by_year["unique_ancestors"].iloc[-1] < 200 < by_year["unique_ancestors"].iloc[0]
    assert result.summary()["rhat"].isna().all()
    assert (result.summary()["ess_bulk"] < 200).all()


def test_a_seed_gives_one_result_for_any_threads_and_leaves_numpy_alone():
    before = np.random.get_state()  # noqa: NPY002
    options = {"particles": 16_000, "algorithm": "auxiliary", "smoothing": 0.05, "rejection": 0.5}
    one, many, other = (fit(**options, threads=t, seed=s) for t, s in [(1, 1), (5, 1), (1, 2)])
    assert one.posterior.identical(many.posterior)
    assert one.details == many.details
    assert not one.posterior.equals(other.posterior)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"particle": 100}, "Did you mean 'particles'"),
        ({"particles": 10.5}, "particles must be a whole number"),
        ({"particles": 20}, "two particles or more"),
        ({"particles": 10**9, "batches": 1}, "GiB.*more batches"),
        ({"smoothing": 1}, "smoothing must be from 0"),
        ({"rejection": "yes"}, "rejection must be from 0"),
        ({"resampling": "stratified"}, "'systematic', 'residual'"),
        ({"algorithm": None}, "'bootstrap', 'auxiliary'"),
        ({"threads": 0}, "threads must be"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ps.ModelError, match=message):
        fit(**options)
