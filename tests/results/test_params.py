import numpy as np
import pandas as pd
import pytest
from results.prior_fits import birds, islands, prior_fit

import popssm as ps
from popssm.results.labels import Labels
from popssm.results.params import require_values, to_values


def labelled(build, params):
    model, data = build()
    problem = model._problem(data)
    values = to_values(problem, params)
    return Labels(problem).table(values, names=values).iloc[0].to_dict()


@pytest.mark.parametrize("build", [birds, islands])
def test_a_column_of_a_summary_gives_back_the_mean_of_each_unknown(build):
    fit = prior_fit(*build())
    values = to_values(fit._record.problem, fit.summary()["mean"])
    require_values(fit._record.problem, values)
    assert set(values) == set(fit.model.parameters)
    for name, value in values.items():
        mean = fit.posterior[name].mean(["chain", "draw"])
        np.testing.assert_allclose(value.reshape(mean.shape), mean)


RATES = [0.1, 0.2, 0.3, 0.4, 0.5]
BY_YEAR = dict(zip(range(2001, 2006), RATES, strict=True))


@pytest.mark.parametrize(
    "params",
    [
        {"phi": RATES},
        {"phi": np.array([*RATES, 0.9])},
        {"phi": BY_YEAR},
        {"phi": pd.Series(BY_YEAR).iloc[::-1]},
        {"phi[2003]": 0.3, "phi": [0.1, 0.2, 0.9, 0.4, 0.5]},
    ],
)
def test_every_way_to_give_a_yearly_rate(params):
    assert labelled(birds, params) == {f"phi[{year}]": x for year, x in BY_YEAR.items()}


def test_values_by_site_by_part_and_by_both_year_and_site():
    params = {"quality": {"south": 0.2, "north": 0.7}, "r": [0.5, 0.25, 0.25]}
    found = labelled(islands, params | {"wobble": {"north": RATES, "south": 2}})
    assert (found["quality[north]"], found["r[0]"]) == (0.7, 0.5)
    assert (found["wobble[2002,north]"], found["wobble[2005,south]"]) == (0.2, 2)
    found = labelled(islands, {"wobble": np.arange(10).reshape(5, 2)})
    assert found["wobble[2002,south]"] == 3


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"qualty": 0.5}, "Did you mean 'quality'"),
        ({"quality[east]": 0.5}, r"Valid choices: 'quality\[north\]'"),
        ({"quality": {"east": 0.5}}, "Unknown site 'east'"),
        ({"quality": [0.1, 0.2, 0.3]}, "3 values, but needs 2, one for each site"),
        ({"quality": [0.1, 1.5]}, r"'quality\[south\]' is 1.5, outside its bounds, 0 and 1"),
        ({"quality": "0.5"}, "finite number"),
        ({"quality": None}, "finite number"),
        ({"quality[north]": [1, 2]}, "single number"),
        ({"r": 0.3}, "simplex"),
        ({"r[0]": 0.3}, "all of its parts"),
        ({"r": [0.5, 0.5, 0.5]}, "add up to 1.5"),
        ({"r": [1.5, -0.25, -0.25]}, "outside its bounds"),
        ([0.5], "mapping or a pandas Series"),
    ],
)
def test_bad_params_are_explained(params, message):
    with pytest.raises(ps.ModelError, match=message):
        labelled(islands, params)


def test_a_list_that_could_be_by_year_or_by_site_is_refused():
    with pytest.raises(ps.ModelError, match="by year or by site"):
        labelled(lambda: islands(list("abcde")), {"wobble": RATES})


def test_missing_values_are_named():
    model, data = birds()
    problem = model._problem(data)
    values = to_values(problem, {"phi": 0.5, "f0": 1, "p[2002]": 0.5})
    with pytest.raises(ps.ModelError, match=r"no value for 'sigma', 'p\[2003\]'\.$"):
        require_values(problem, values)
