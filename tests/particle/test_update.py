import numpy as np
import pandas as pd
import pytest
from particle import tiny_population as tiny
from scipy import stats

import popssm as ps

pytestmark = pytest.mark.filterwarnings("error")
RINGS = ps.Recaptures("rings", survival=tiny.PHI, detection=1)


def fit(model, data, **options):
    return model.fit(data, "particle", particles=48_000, batches=16, draws=500, seed=1, **options)


def check(result, truth):
    run = result.particle_run
    truth.check(result, min(2000, run.effective_ancestors))
    assert abs(run.log_evidence - truth.log_evidence) < 4 * run.log_evidence_mcse < 0.15
    return run


@pytest.mark.parametrize("options", [{}, {"algorithm": "auxiliary", "rejection": 0.5}], ids=str)
def test_a_saved_fit_takes_one_year_after_another(tmp_path, options):
    first = fit(tiny.model(), tiny.data(tiny.COUNTS[:4]), **options)
    first.save(tmp_path / "fit.nc")
    loaded = ps.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.particle_run.errors, first.particle_run.errors)
    result = loaded.update(tiny.data(tiny.COUNTS[:5])).update(tiny.data())
    run = check(result, truth := tiny.Truth())
    pd.testing.assert_frame_equal(run.by_year[:4], first.particle_run.by_year)
    assert (abs(run.filtered["mean"] - truth.filtered) < 4 * run.filtered["mcse"]).all()
    assert len(result.states(kind="filtered")) == 6


def test_rejection_control_does_not_count_a_saved_ancestor_twice():
    first = fit(tiny.model(), tiny.data([3, 4, 6]), rejection=0.9)
    by_year = first.update(tiny.data([3, 4, 6, 2, 3])).particle_run.by_year
    assert by_year["unique_ancestors"].is_monotonic_decreasing


def test_blank_years_at_the_end_may_be_filled_in():
    first = fit(tiny.model(), tiny.data([*tiny.COUNTS[:4], np.nan]))
    check(first.update(tiny.data()), tiny.Truth())


def test_new_marked_animals_count_once():
    first = fit(tiny.model(tiny.PHI, RINGS), tiny.data([3, 4], rings=tiny.marray([20], [15])))
    result = first.update(tiny.data([3, 4, 2], rings=tiny.marray([20, 20], [15, 11])))
    check(result, tiny.Truth([3, 4, 2], tiny.GRID**26 * (1 - tiny.GRID) ** 14))


@pytest.mark.parametrize("marked", [False, True])
def test_a_yearly_parameter_gains_its_new_year(marked):
    phi = ps.Param("phi", ps.Beta(2, 2), by="year")
    model = tiny.model(phi, *[ps.Recaptures("rings", survival=phi, detection=1)] * marked)
    first = fit(model, tiny.data([3, 4], rings=tiny.marray([4], [3])))
    result = first.update(tiny.data([3, 4, 1], rings=tiny.marray([4, 4], [3, 3])))
    prior = stats.beta.pdf(tiny.GRID, 2, 2) * (tiny.GRID**3 * (1 - tiny.GRID)) ** marked
    moves = tiny.transitions(tiny.GRID[:, None])
    before = tiny.forward_backward(np.tensordot(prior, moves, 1), [3, 4])[0][-1]
    mass = prior * (before @ moves @ stats.binom.pmf(1, tiny.SIZES, 0.8))
    errors = result.particle_run.errors
    assert list(errors.index) == ["phi[2000]", "phi[2001]"]
    mean, _, mcse = errors.loc["phi[2001]"]
    assert abs(mean - mass @ tiny.GRID / mass.sum()) < 4 * mcse < 0.02


def test_a_changed_past_is_refused():
    model = tiny.model(tiny.PHI, RINGS, arrivals=ps.Column("food"))

    def data(counts=(3, np.nan, 2, 2), seen=(15, 11, 9), food=(1, 1, 1, 2), **more):
        rings = tiny.marray([20] * len(seen), seen)
        years = pd.DataFrame({"year": 2000 + np.arange(len(food)), "food": food})
        return tiny.data(counts, rings=rings, food=years, **more)

    first = fit(model, data((3, np.nan, 2), (15, 11), (1, 1)))
    assert first.update(data()).states()["year"].max() == 2003
    for changed, message in [
        (data(counts=(4, np.nan, 2, 2)), "'count', the value for 2000 is 3 in one and 4"),
        (data(counts=(3, 1, 2, 2)), "'count', the value for 2001 is absent in one and 1"),
        (data(food=(1, 3, 1, 2)), "'food' differs in 2001"),
        (data(seen=(15, 12, 9)), "'rings', the number released in 2001 and"),
        (data(start=2002), "do not cover 2000-2002"),
    ]:
        with pytest.raises(ps.DataError, match=message):
            first.update(changed)
