"""Each distribution's terms, tails, slopes and draws in Stan, against those of NumPy."""

import numpy as np
import pandas as pd
import pytest
from language.laws import CONTINUOUS, DISCRETE, named

import popssm as ps
from popssm.engines.choice import get_engine
from popssm.language.tails import log_share
from popssm.numeric import densities
from popssm.numeric.scope import Scope
from popssm.stan import assembly
from popssm.stan.code import COLUMN, Code
from popssm.stan.laws import LawPrinter


def in_stan(law, y, censored, weights):
    """The weighted log-likelihood and its slopes, as a function of the law's distinct arguments."""
    args = list(dict.fromkeys(law._args))

    def show(arg):
        return Code(f"rep_vector(theta[{args.index(arg) + 1}], n)", COLUMN)

    terms = LawPrinter(law, show, "y", "n").log_lik("places")
    functions = "\n".join(assembly._functions(terms, assembly._function_files(False)))
    code = f"""functions {{ {functions} }}
        data {{ int n; vector[n] y; vector[n] w; int m; array[m] int places; }}
        parameters {{ vector[{len(args)}] theta; }}
        model {{ target += dot_product(w, {terms}); }}"""
    places = np.flatnonzero(censored) + 1
    data = {"n": len(y), "y": y, "w": weights, "m": len(places), "places": places}
    return get_engine("embedded").density(code, data), args


def in_numpy(law, y, censored, weights, values):
    args = [np.full(1, values[arg]) for arg in law._args]
    with np.errstate(all="ignore"):
        tails = log_share(law._tail_odds(y, *args))
        return weights @ np.where(censored, tails, law._log_density_anywhere(y, *args))


def compare(law, y, censored):
    weights = np.linspace(1, 2, len(y))
    density, args = in_stan(law, y, censored, weights)
    at = {arg: arg.value for arg in args}
    (total,), (slopes,) = density(np.array([list(at.values())]))
    assert total == pytest.approx(in_numpy(law, y, censored, weights, at), rel=1e-8)
    assert np.isfinite(slopes).all()
    roles = dict(zip(law._args, law._rules, strict=True))
    for arg, slope in zip(args, slopes, strict=True):
        if roles[arg] not in ("n", "lower", "upper") and arg.value not in (0, 1):
            step = 1e-6 * arg.value
            up, down = (
                in_numpy(law, y, censored, weights, at | {arg: arg.value + x})
                for x in (step, -step)
            )
            assert slope == pytest.approx((up - down) / (2 * step), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("law", [case[0] for case in [*DISCRETE, *CONTINUOUS]], ids=named)
def test_terms_and_tails(law):
    args = [np.full(1, arg.value) for arg in law._args]
    with np.errstate(all="ignore"):
        y = law._sample(np.random.default_rng(0), (12,), *args) * 1.0
    compare(law, np.r_[y, y], np.arange(24) >= 12)


@pytest.mark.parametrize(
    ("law", "y"),
    [
        (ps.ZeroInflated(ps.Poisson(2.5), zero=0), [0, 3]),
        (ps.ZeroInflated(ps.Poisson(2.5), zero=1), [0]),
        (ps.ZeroInflated(ps.NegBinomial(0, 2.5), zero=0.3), [0]),
        (ps.ZeroInflated(ps.Truncated(ps.Poisson(0), lower=1), zero=0.3), [0, 1]),
        (ps.ZeroInflated(ps.Truncated(ps.Binomial(3, 0), lower=1), zero=0.3), [0, 1]),
        (
            ps.Mixture(
                [ps.Binomial(2, 0.4), ps.BetaBinomial(3, 0.5, 0.6), ps.Poisson(4)], [0.2, 0.3, 0.5]
            ),
            [7],
        ),
        (ps.Poisson(2.5), [0, 500]),
        (ps.Poisson(90_000.5), [3, 90_000, 95_000]),
        (ps.NegBinomial(5000.5, 2), [1, 5000, 4_000_000]),
        (ps.Truncated(ps.Normal(0.5, 0.1), lower=6), [6.01]),
        (ps.Truncated(ps.Gamma(300, rate=2), upper=3), [2.99]),
    ],
    ids=named,
)
def test_edges_and_far_tails(law, y):
    compare(law, np.array(y * 2, float), np.arange(2 * len(y)) >= len(y))


def test_no_value_need_be_censored():
    compare(ps.NegBinomial(2.5, 1.5), np.arange(3.0), np.zeros(3, bool))


@pytest.mark.long
def test_the_readable_program_draws_from_each_law():
    stanli = pytest.importorskip("stanli")
    laws = [case[0] for case in [*DISCRETE[3::2], *CONTINUOUS[-4:], CONTINUOUS[10]]]
    scope, rng = Scope(None, {}), np.random.default_rng(0)
    table = {f"y{i}": densities.sample(x, scope, rng, (20, 1, 1, 1)) for i, x in enumerate(laws)}
    columns = {name: x.ravel() for name, x in table.items()}
    data = ps.Data(pd.DataFrame({"year": range(2000, 2020), "other": 0.5, **columns}))
    other = ps.Observe("other", ps.Normal(ps.Param("x", ps.Normal(0, 1)), 1))
    model = ps.Model(observations=[*map(ps.Observe, table, laws), other])
    program = stanli.Model(stan_code=model.stan_code(), data=model.stan_data(data))
    run = program.sample(chains=1, warmup=20, samples=50, refresh=0, seed=1)
    for name, law in zip(table, laws, strict=True):
        drawn = np.ravel(run[f"{name}_rep"])
        assert np.isfinite(densities.log_density(law, drawn, scope)).all()
        points = np.unique(drawn)
        above = np.exp(densities.log_at_least(law, points, scope)).ravel()
        assert np.abs((drawn >= points[:, None]).mean(1) - above).max() < 2 / np.sqrt(len(drawn))
