"""Recaptures and recoveries by animal, against sums over the times of death and of emigration."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from observations.published import assert_published
from observations.test_hidden_states import in_stan
from scipy import optimize, stats
from scipy.special import expit

import popssm as ps
from popssm.comparison.future import before
from popssm.numeric.scope import Scope
from popssm.observations.lives import Lives
from popssm.observations.m_array import MArray
from popssm.results.params import to_values

a, b, c, d = (ps.Param(name, ps.Beta(2, 2)) for name in "abcd")
slope = ps.Param("slope", ps.Normal(0, 1))
TRUTH = {"a": 0.7, "b": 0.35, "c": 0.55, "d": 0.8, "slope": 0.6}
RAIN = [0.3, -1, 0.5, 1.2, -0.4, 0.1]
mass, trapped = ps.Column("mass"), ps.Column("seen_last_time")
KINDS = {
    "recaptures": (ps.Recaptures, ["survival", "detection"]),
    "recoveries": (ps.Recoveries, ["survival", "reporting"]),
    "live_dead": (ps.LiveDead, ["survival", "detection", "reporting"]),
    "fidelity": (ps.LiveDead, ["survival", "detection", "reporting", "fidelity"]),
}


def data_of(histories, intervals=None, **columns):
    table = pd.DataFrame({"history": histories, **columns})
    years = pd.DataFrame({"year": range(2001, 2007), "rain": RAIN})
    return ps.Data(years, birds=ps.read_histories(table, first_year=2001, intervals=intervals))


def observed(kind, **rates):
    return KINDS[kind][0]("birds", **{role: rates[role] for role in KINDS[kind][1]})


def at(observation, data, truth=TRUTH, **options):
    problem = ps.Model(observations=[observation], **options)._problem(data)
    values = to_values(problem, {x.name: truth[x.name] for x in problem.cycle.unknowns})
    return problem, Scope(problem, values)


def everywhere(problem, scope):
    """The log-likelihood in NumPy, and by both Stan programs."""
    return [problem.log_lik_of_rates(scope).item(), *in_stan(problem, scope)]


def summed(live, dead, lost, survival, detection, reporting, fidelity):
    """The chance of a history. Rates are functions of an interval, and of the latest sighting."""
    first, steps = live.index("1"), len(dead)
    end, live, total = live.rindex("1") if lost else steps, live.ljust(steps + 1, "."), 0
    for dies, leaves in product(range(first, end + 1), repeat=2):  # `end` stands for never
        if dies <= leaves < end:
            continue
        chance, seen = 1.0, True
        for k in range(first, end):
            if k < dies:
                chance *= survival(k) * (dead[k] != "1")
                chance *= fidelity(k) if k < leaves else 1 - fidelity(k) if k == leaves else 1
            else:
                r = reporting(k) if k == dies and dead[k] != "." else 0
                chance *= (1 - survival(k) if k == dies else 1) * (r if dead[k] == "1" else 1 - r)
            if live[k + 1] != ".":
                p = detection(k, seen) if k < min(dies, leaves) else 0
                seen = live[k + 1] == "1"
                chance *= p if seen else 1 - p
        total += chance
    return total


def every_history(kind, occasions=4):
    """Each as its live codes and its dead codes."""
    for live in map("".join, product("01", repeat=occasions)):
        if kind == "recaptures" and "1" in live:
            yield live, "." * (occasions - 1)
        elif "1" in live and (kind != "recoveries" or live.count("1") == 1):
            yield live, "0" * occasions
            for k in range(live.rindex("1"), occasions):
                yield live, "0" * k + "1" + "0" * (occasions - k - 1)


def spelt(kind, live, dead):
    return live if kind == "recaptures" else "".join(map("".join, zip(live, dead, strict=True)))


@pytest.mark.parametrize("unequal", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_each_form_is_the_sum_over_deaths_and_departures(kind, unequal):
    animals = [(*x, False) for x in every_history(kind)]
    if kind != "recoveries":  # lost on capture, and not looked for
        animals += [("1010", animals[0][1], True), ("1.00", animals[0][1], False)]
    rng = np.random.default_rng(1)
    masses, ages = rng.integers(-1, 2, len(animals)), rng.integers(0, 3, len(animals))
    n, weights = rng.integers(1, 4, len(animals)), rng.normal(size=(5, len(animals))).round(1)
    lengths = [1.1, 1.2, 1.1, 0.6] if unequal else [1] * 4
    data = data_of(
        [spelt(kind, *x[:2]) for x in animals],
        lengths[: len(animals[0][1])] if unequal else None,
        **{"n": n, "lost": [int(x[2]) for x in animals], "mass": masses, "age_at_marking": ages},
        **{f"weight{k + 1}": weights[k] for k in range(4)},
    )
    older = ps.inv_logit(slope * mass + ps.Column("rain") - ps.Column("age") / 4)
    observation = observed(
        kind,
        survival=[a, older],
        detection=ps.inv_logit(b + c * trapped + slope * ps.Column("weight")),
        reporting=[b, c * ps.inv_logit(mass)],
        fidelity=[d * a, d ** (2 + mass)],
    )
    times, expected = np.cumsum([0, *lengths]), 0
    for i, (live, dead, lost) in enumerate(animals):
        first = live.index("1")

        def survival(k, i=i, first=first):
            logit = 0.6 * masses[i] + RAIN[k] - (ages[i] + times[k] - times[first]) / 4
            return (0.7 if k == first else expit(logit)) ** lengths[k]

        def detection(k, seen, i=i):
            return expit(0.35 + 0.55 * seen + 0.6 * weights[k + 1, i]) * (kind != "recoveries")

        def reporting(k, i=i, first=first):
            return 0.35 if k == first else 0.55 * expit(masses[i])

        def fidelity(k, i=i, first=first):
            yearly = 0.8 * 0.7 if k == first else 0.8 ** (2 + masses[i])
            return yearly ** lengths[k] if kind == "fidelity" else 1

        chance = summed(live, dead, lost, survival, detection, reporting, fidelity)
        expected += n[i] * np.log(chance)
    problem, scope = at(observation, data)
    (found,) = problem.cycle.likelihoods
    assert everywhere(problem, scope) == pytest.approx([expected] * 3, abs=1e-9)
    assert found.each(problem, scope) @ problem.observed[found].n == pytest.approx(expected)
    past, yearly = before(problem, 2003), found.yearly_log_lik(problem, scope)[0]
    assert everywhere(past, scope) == pytest.approx([yearly[:2].sum()] * 3, abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_a_covariate_without_effect_leaves_the_m_array_likelihood(kind):
    histories = list(every_history(kind))
    n, rates = np.arange(len(histories)) % 4 + 1, {"detection": [b, c], "reporting": b}
    data = data_of([spelt(kind, *x) for x in histories], n=n, mass=n % 3)
    rates["fidelity"] = [a, d * ps.inv_logit(ps.Column("rain"))]
    plain, by_animal = (
        at(observed(kind, survival=[c, x], **rates), data, TRUTH | {"slope": 0})
        for x in (a, a * ps.exp(slope * mass))
    )
    assert isinstance(plain[0].cycle.likelihoods[0], MArray)
    assert isinstance(by_animal[0].cycle.likelihoods[0], Lives)
    assert everywhere(*plain) == pytest.approx(everywhere(*by_animal), abs=1e-9)


@pytest.mark.parametrize("histories", [["111", "011"], ["100", "010"], ["001"]])
def test_a_study_may_lack_tails_or_recaptures(histories):
    data = data_of([*histories, "110"], mass=0.5, sex=[*"f" * len(histories), "m"])
    survival = {"f": [a, a, a * mass], "m": b}
    expected = {"111": 3 * np.log(0.7 * 0.55), "001": 0}
    expected["100"] = np.log((0.3 + 0.7 * 0.45 * (1 - 0.7 * 0.55)) * (1 - 0.7 * 0.55))
    total = expected[histories[0]] + np.log(0.35 * 0.55 * (1 - 0.35 * 0.55))
    found = at(ps.Recaptures("birds", survival=survival, detection=c), data)
    assert everywhere(*found) == pytest.approx([total] * 3)


@pytest.mark.parametrize(
    ("role", "value"),
    [("survival", 1.02), ("detection", 1.02), ("reporting", -0.1), ("fidelity", 1.02)],
)
def test_a_rate_out_of_range_for_one_animal_is_rejected(role, value):
    data = data_of(["101000", "100000", "100001"], mass=[0.5, value / 0.6, 0.5])
    rates = dict.fromkeys(KINDS["fidelity"][1], b) | {role: slope * mass}
    assert everywhere(*at(observed("fidelity", **rates), data)) == [-np.inf] * 3


def test_a_site_column_gives_each_animal_the_rates_of_its_site():
    histories, sites = ["1101", "1000", "0110", "1010"], ["north", "south", "south", "north"]
    own = ps.Param("own", ps.Beta(2, 2), by=("year", "site"))
    truth = TRUTH | {"own": np.array([[0.5, 0.6], [0.7, 0.8], [0.4, 0.9]])}
    model = {"sites": ["north", "south"]}
    by_site = ps.Recaptures("birds", survival=own, detection=c)
    picked = ps.Recaptures("birds", survival={x: own[x] for x in model["sites"]}, detection=c)
    data = data_of(histories, site=sites)
    assert everywhere(*at(by_site, data, truth, **model)) == pytest.approx(
        everywhere(*at(picked, data, truth, **model))
    )
    with pytest.raises(ps.DataError, match=r"own differs between sites.*no column `site`"):
        at(by_site, data_of(histories), truth, **model)
    array = ps.Data(birds=pd.DataFrame({"release_year": [2001], "released": [9], "2002": [3]}))
    with pytest.raises(ps.DataError, match=r"own differs between sites.*Pick one"):
        at(by_site, array, truth, **model)

    snow = pd.DataFrame({"year": [2001, 2002, 2003], "north": [0.5, 0.7, 0.4], "south": 0.6})
    data, survival = data.replace(snow=snow), ps.Column("snow")
    expected, found = (
        everywhere(*at(ps.Recaptures("birds", survival=x, detection=c), data, **model))
        for x in ({site: survival[site] for site in model["sites"]}, survival)
    )
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("lengths", [[1, 1, 1], [0.25, 0.5, 1.5]])
def test_transients_are_a_mixture_at_marking_whatever_the_age(lengths):
    """Pradel et al. (1997): a newly marked animal is a resident, or else is never seen again."""
    histories = [live for live, _ in every_history("recaptures")]
    ages, times = np.arange(len(histories)) % 3, np.cumsum([0, *lengths])
    phi = ps.inv_logit(slope * ps.Column("age"))
    survival = [d * phi, phi]
    if lengths[0] != 1:
        new = ps.Column("time_since_marking") == 0
        survival = phi * d ** (new / ps.Column("interval_length"))
    expected = 0
    for live, age in zip(histories, ages, strict=True):
        born = times[live.index("1")] - age

        def residents(k, born=born):
            return expit(0.6 * (times[k] - born)) ** lengths[k]

        stays = summed(live, "...", False, residents, lambda *_: 0.55, None, lambda _: 1)
        expected += np.log(0.8 * stays + 0.2 * (live.count("1") == 1))
    data = data_of(histories, lengths, age_at_marking=ages)
    found = at(ps.Recaptures("birds", survival=survival, detection=c), data)
    assert everywhere(*found) == pytest.approx([expected] * 3)


@pytest.mark.parametrize("by_animal", [False, True])
def test_simulated_trap_responses_and_emigrants_have_their_chances(by_animal):
    """The group without a trap response is an m-array, which is simulated beside the other."""
    rates = {"survival": a, "reporting": b, "fidelity": d}
    detections = {"plain": c, "shy": c - trapped / 3 if by_animal else c}
    studies = [
        ps.LiveDead("birds", detection=p, where={"kind": x}, **rates) for x, p in detections.items()
    ]
    like = data_of(["10000000"] * 2, n=20_000, kind=list(detections))
    data = ps.Model(observations=studies).simulate_data(
        {x: TRUTH[x] for x in "abcd"}, like=like, seed=1
    )
    for kind, shyness in zip(detections, (0, by_animal / 3), strict=True):
        met = data._encounters("birds", "live_dead", {"kind": kind}, None)
        chances = {}
        for live, dead in (x for x in every_history("live_dead") if x[0][0] == "1"):
            key = (1, live.index("1", 1)) if "1" in live[1:] else (2, dead.find("1"))
            functions = lambda _: 0.7, lambda _, seen, x=shyness: 0.55 - x * seen
            chance = summed(live, dead, False, *functions, lambda _: 0.35, lambda _: 0.8)
            chances[key] = chances.get(key, 0) + chance
        fates = {(fate, year - 2001) if fate else (2, -1): n for *_, fate, year, _, n in _new(met)}
        counts = [fates[key] for key in chances]
        assert stats.chisquare(counts, 20_000 * np.array([*chances.values()])).pvalue > 0.001


def _new(met):
    return (row for row in met.rows() if row[0] == 2001)


@pytest.mark.parametrize(
    "form", ["csv", *(pytest.param(x, marks=pytest.mark.long) for x in ("xlsx", "inp"))]
)
def test_dippers_by_wing_length_as_in_program_mark(shared, tmp_path, form):
    file = shared / "data" / "dipper" / "wing_length.csv"
    birds, path = pd.read_csv(file, dtype={"history": str}), tmp_path / f"dippers.{form}"
    if form == "inp":
        path.write_text("".join(f"{x.history} 1 {x.wing_length};\n" for x in birds.itertuples()))
        histories = ps.read_inp(path, first_year=1981, covariates=["wing_length"])
    else:
        if form == "xlsx":
            birds.to_excel(path, index=False)
        histories = ps.read_histories(path if form == "xlsx" else file, first_year=1981)
    reference = pd.read_csv(shared / "reference" / "dipper_mle.csv")
    names = ["phi_intercept", "wing", "wing2", "logit_p"]
    mean, linear, square, logit_p = (ps.Param(x, ps.Normal(0, 2)) for x in names)
    wing = ps.Column("wing_length").standardised()
    models = {"wing": mean + linear * wing, "wing+wing2": mean + linear * wing + square * wing**2}
    for name, logit in list(models.items())[form != "csv" :]:
        study = ps.Recaptures(
            "birds", survival=ps.inv_logit(logit), detection=ps.inv_logit(logit_p)
        )
        found = ps.Model(observations=[study]).maximize(ps.Data(birds=histories), engine="embedded")
        assert_published(found, reference[reference["model"] == f"CJS phi({name})"])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_an_individual_effect_on_detection_is_integrated_as_by_quadrature():
    """On so few occasions a Laplace approximation is biased, and may have no maximum."""
    rng, first = np.random.default_rng(3), np.arange(400) % 4
    seen, alive, own = np.equal.outer(first, range(8)), first < 0, rng.normal(0, 1.2, 400)
    for k in range(7):
        alive = (alive | (first == k)) & (rng.random(400) < 0.8)
        seen[:, k + 1] |= alive & (rng.random(400) < expit(own))
    last, again = 7 - seen[:, ::-1].argmax(1), seen.sum(1, keepdims=True) - 1
    known, (z, weights) = (last - first)[:, None], np.polynomial.hermite_e.hermegauss(40)

    def deviance(x):
        phi, p, chi = x[0], expit(x[1] + x[2] * z), [np.ones(40)]
        for _ in range(7):
            chi.append(1 - phi + phi * (1 - p) * chi[-1])
        chances = phi**known * p**again * (1 - p) ** (known - again) * np.array(chi)[7 - last]
        return -2 * np.log(chances @ weights / weights.sum()).sum()

    best = optimize.minimize(deviance, [0.8, 0, 1], method="Nelder-Mead")
    effect = ps.RandomEffect("effect", sd=ps.Param("sd", ps.HalfNormal(2)), by="individual")
    study = ps.Recaptures("birds", survival=a, detection=ps.inv_logit(slope + effect))
    model, data = ps.Model(observations=[study]), data_of(["".join(map(str, x)) for x in seen * 1])
    found, names = model.maximize(data, engine="embedded"), ["a", "slope", "sd"]
    estimates, errors = found.estimates.loc[names, ["estimate", "se"]].to_numpy().T
    assert found.accuracy.status == "checked"
    assert -2 * found.loglik == pytest.approx(best.fun, abs=1e-3)
    assert (abs(estimates - best.x) < 0.01 * errors).all()
    fit = model.fit(data, engine="embedded", chains=2, draws=500, seed=1)
    means = fit.summary().loc[names, "mean"]
    assert (abs(means - best.x) < 0.3 * errors).all()
