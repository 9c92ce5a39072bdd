"""Marked-animal likelihoods against a sum over every fate that each raw history allows."""

import itertools

import numpy as np
import pandas as pd
import pytest
from steps.checks import arrays, probability

import popssm as ps
from popssm.numeric.scope import Scope

FIRST = 2001


def chance(live, dead, lost, survival, detection, reporting, moves=None, states="1"):
    """Rates are functions of (state, years since marking, step); `dead` is None if not sought."""
    marked = min(t for t, code in enumerate(live) if code in states)
    last_seen = max(t for t, code in enumerate(live) if code in states)
    end = last_seen if lost else len(live) - (dead is None)
    total = 0.0
    for later in itertools.product([*states, None], repeat=end - marked):
        p = 1.0
        for age, (now, then) in enumerate(itertools.pairwise([live[marked], *later])):
            t = marked + age
            seen, found = (live + ".")[t + 1], dead[t] if dead else "."
            if now is None:
                p *= then is None and seen not in states and found != "1"
            elif then is None:
                r = 0 if found == "." else reporting(now, age, t)
                p *= (1 - survival(now, age, t)) * (r if found == "1" else 1 - r)
                p *= seen not in states
            else:
                d = 0 if seen == "." else detection(then, age, t + 1)
                p *= survival(now, age, t) * (moves(now, then, age) if moves else 1)
                p *= (found != "1") * (d * (seen == then) if seen in states else 1 - d)
        total += p
    return total


def table(histories, rng):
    """Every history in two groups, and some of those seen twice also as losses on capture."""
    rows = [
        {"history": history, "n": rng.integers(1, 9), "lost": lost, "sex": sex}
        for history, can_lose in histories
        for sex in ("f", "m")
        for lost in range(1 + can_lose)
    ]
    return pd.DataFrame(rows)


def live_histories(occasions, codes="01", unsampled=None):
    options = ["." if t == unsampled else codes for t in range(occasions)]
    spelt = map("".join, itertools.product(*options))
    return [live for live in spelt if set(live) - set("0.")]


def paired(live, unreported=None):
    """Live-dead pairs for each year in which the animal could have been found dead, or none."""
    for death in [None, *range(live.rindex("1"), len(live))]:
        if death is None or death != unreported:
            dead = ("." if t == unreported else str(int(t == death)) for t in range(len(live)))
            yield "".join(itertools.chain(*zip(live, dead, strict=True))), death is None


def log_lik(observation, frame, values):
    data = ps.Data(marks=ps.read_histories(frame, first_year=FIRST))
    problem = ps.Model(observations=[observation])._problem(data)
    scope = Scope(problem, arrays(**{k: v[: len(problem.years)] for k, v in values.items()}))
    total = problem.log_lik_of_rates(scope).item()
    by_release = [marks.log_lik_by_release(problem, scope) for marks in problem.cycle.likelihoods]
    assert np.sum(by_release) == pytest.approx(total)
    for marks in problem.cycle.likelihoods:
        for cohort in marks.cohorts(problem, scope):
            assert cohort.probabilities.sum() == pytest.approx(1)
    return total


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.fixture
def values(rng):
    names = ["s0", "s1", "s2", "sm", "p0", "p1", "r0", "r1"]
    return {name: rng.uniform(0.1, 0.9, 7) for name in names}


def rates(values, *names):
    """A rate by age and year, both for the model and for the sum over fates."""
    by_age = [probability(name, by="year") for name in names]
    return by_age, lambda state, age, t: values[names[min(age, len(names) - 1)]][t]


def expected(frame, of_sex, pairs=False):
    total = 0.0
    for row in frame.itertuples():
        live, dead = (row.history[::2], row.history[1::2]) if pairs else (row.history, None)
        total += row.n * np.log(chance(live, dead, row.lost, *of_sex(row.sex)))
    return total


@pytest.mark.parametrize("design", ["whole", "no effort", "no releases"])
def test_recaptures_by_age_year_and_group(design, values, rng):
    histories = live_histories(5, unsampled=2 if design == "no effort" else None)
    if design == "no releases":
        histories = [live for live in histories if live[:2] == "00" or live[:2] == "10"]
    frame = table([(live, True) for live in histories], rng)
    assert "00001" in frame.history.str.replace(".", "0").tolist()
    survival = {"f": rates(values, "s0", "s1", "s2"), "m": rates(values, "sm")}
    detection, p = rates(values, "p0", "p1")
    by_sex = {sex: pair[0] for sex, pair in survival.items()}
    observation = ps.Recaptures("marks", survival=by_sex, detection=detection)
    truth = expected(frame, lambda sex: (survival[sex][1], p, None))
    assert log_lik(observation, frame, values) == pytest.approx(truth)


def test_where_keeps_one_group(values, rng):
    frame = table([(live, False) for live in live_histories(4)], rng)
    (survival, s), (detection, p) = rates(values, "s0"), rates(values, "p0")
    observation = ps.Recaptures("marks", survival=survival, detection=detection, where={"sex": "m"})
    truth = expected(frame[frame.sex == "m"], lambda sex: (s, p, None))
    assert log_lik(observation, frame, values) == pytest.approx(truth)


@pytest.mark.parametrize("unreported", [None, 2])
def test_recoveries(unreported, values, rng):
    ringed = ["10000", "00100", "00010", "00001"]  # none in the second year
    frame = table([(h, False) for live in ringed for h, _ in paired(live, unreported)], rng)
    (survival, s), (reporting, r) = rates(values, "s0", "s1", "s2"), rates(values, "r0", "r1")
    observation = ps.Recoveries("marks", survival=survival, reporting=reporting)
    truth = expected(frame, lambda sex: (s, lambda *_: 0, r), pairs=True)
    assert log_lik(observation, frame, values) == pytest.approx(truth)


@pytest.mark.parametrize(("unsampled", "unreported"), [(None, None), (2, 1)])
def test_live_dead(unsampled, unreported, values, rng):
    lives = live_histories(4, unsampled=unsampled)
    frame = table([pair for live in lives for pair in paired(live, unreported)], rng)
    (survival, s), (detection, p) = rates(values, "s0", "s1"), rates(values, "p0", "p1")
    reporting = {"f": rates(values, "r0", "r1"), "m": rates(values, "sm")}
    by_sex = {sex: pair[0] for sex, pair in reporting.items()}
    observation = ps.LiveDead("marks", survival=survival, detection=detection, reporting=by_sex)
    truth = expected(frame, lambda sex: (s, p, reporting[sex][1]), pairs=True)
    assert log_lik(observation, frame, values) == pytest.approx(truth)


@pytest.mark.parametrize("unsampled", [None, 1])
def test_multistate(unsampled, values, rng):
    frame = table([(live, True) for live in live_histories(4, "0ABC", unsampled)[::3]], rng)
    survival = {"A": rates(values, "s0", "s1"), "B": rates(values, "s2"), "C": rates(values, "sm")}
    detection = {"A": rates(values, "p0"), "B": rates(values, "p1", "r0"), "C": rates(values, "r1")}
    observation = ps.Multistate(
        "marks",
        states="ABC",
        survival={state: pair[0] for state, pair in survival.items()},
        detection={state: pair[0] for state, pair in detection.items()},
        transition={
            "A": {"B": [0.4, 0.2], "C": 0.1},
            "B": {"A": 0.3, "C": 0.2},
            "C": {"A": 0.5, "B": 0.15},
        },
    )

    def moves(now, then, age):
        matrix = [[0.7, 0.2, 0.1] if age else [0.5, 0.4, 0.1], [0.3, 0.5, 0.2], [0.5, 0.15, 0.35]]
        return matrix["ABC".index(now)]["ABC".index(then)]

    def by_state(pairs):
        return lambda state, age, t: pairs[state][1](state, age, t)

    truth = expected(frame, lambda _: (by_state(survival), by_state(detection), None, moves, "ABC"))
    assert log_lik(observation, frame, values) == pytest.approx(truth)


def test_a_rate_that_is_no_probability_has_no_likelihood(rng):
    frame = table([(live, False) for live in live_histories(3)], rng)
    model = ps.Model(
        observations=[ps.Recaptures("m", survival=2 * probability("s"), detection=0.5)]
    )
    problem = model._problem(ps.Data(m=ps.read_histories(frame, first_year=FIRST)))
    assert problem.log_lik_of_rates(Scope(problem, arrays(s=0.6))).item() == -np.inf
