"""Life cycles with many stages whose rates differ, so that the filter is sparse."""

from itertools import accumulate, pairwise

from kalman.populations import SITES, fecundity, spread, survival

import popssm as ps

weather = ps.RandomEffect("weather", sd=0.2)
capacity = ps.Param("capacity", ps.Gamma(100, scale=40))


def names(prefix, n):
    return [f"{prefix}{i}" for i in range(1, n + 1)]


def senescent(stages, shift=0.0):
    return {
        stage: ps.inv_logit(ps.logit(survival) + 1 + weather - spread * age + shift)
        for age, stage in enumerate(stages)
    }


def fecund(stages, crowding=1.0):
    return {stage: fecundity * (0.4 - 0.002 * i) / crowding for i, stage in enumerate(stages)}


def aged(n=9, births_first=True, crowded="", law="poisson", **options):
    """`crowded` names the rate that falls as the population grows."""
    ages, crowding = names("age", n), 1 + ps.N() / capacity
    steps = [
        ps.Birth(fecund(ages[2:], crowding if crowded == "births" else 1.0), "chick", law=law),
        ps.Survival(senescent(ages, -ps.N() / capacity if crowded == "survival" else 0.0)),
    ]
    return ps.Model(
        ages,
        initial={age: ps.Poisson(200 * 0.8**i) for i, age in enumerate(ages)},
        processes=[
            *(steps if births_first else steps[::-1]),
            ps.Survival({"chick": 0.8 / crowding if crowded == "chicks" else 0.7}, name="fledging"),
            ps.Ageing("chick", *ages),
        ],
        observations=[ps.Observe("count", ps.Normal(ps.N(*ages[2:]), 200 * spread))],
    ).replace(**options)


def sized(n=16):
    """Those that do not grow stay where they are, so each class has two sources."""
    sizes = names("size", n)
    growth = {a: {b: 0.5 * survival - 0.003 * i} for i, (a, b) in enumerate(pairwise(sizes))}
    return ps.Model(
        sizes,
        initial=ps.Poisson(80),
        processes=[
            ps.Survival(senescent(sizes)),
            ps.Transition(growth),
            ps.Birth(fecund(sizes[4:]), "size1"),
        ],
        observations=[
            ps.Observe("count", ps.Poisson(ps.N(*sizes[::2]))),
            ps.Observe("small", ps.NegBinomial(ps.N("size1", "size2"), 100)),
        ],
    )


def sexes(n=6):
    """The sexes alternate in the state, and the cull is counted within the year."""
    hinds, stags = names("hind", n), names("stag", n)
    cull = ps.Harvest(stags, rate=spread, name="cull")
    return ps.Model(
        [stage for pair in zip(hinds, stags, strict=True) for stage in pair],
        initial=ps.Normal(100, 10),
        processes=[
            ps.Survival(senescent(hinds) | senescent(stags, -0.5)),
            cull,
            ps.Birth(fecund(hinds[1:], 1 + ps.N("hind2", lag=1) / capacity), "calf"),
            ps.Transition({"calf": {"hind0": 0.5, "stag0": 0.5}}),
            ps.Ageing("hind0", *hinds),
            ps.Ageing("stag0", *stags),
        ],
        observations=[
            ps.Observe("count", ps.LogNormal(ps.log(ps.N()), spread)),
            ps.Observe("hinds", ps.Normal(ps.N(*hinds), spread * ps.N(*hinds))),
            ps.Observe("bag", ps.Poisson(cull.take)),
        ],
    )


def _with(model, *processes):
    return model.replace(processes=[*processes, *model.processes])


_ages = names("age", 9)
_own = {x: ps.Param(f"s_{x}", ps.Beta(95, 5)) for x in _ages}
_drift = accumulate(ps.Param(f"step_{x}", ps.Normal(0, 0.1)) for x in _ages)
_walk = {x: ps.inv_logit(3 + drift) for x, drift in zip(_ages, _drift, strict=True)}
_unguarded = {x: 1 - spread * (weather**2 + 0.05 * i) for i, x in enumerate(_ages)}
LONG_LIVES = {
    "a walk over ages": _with(aged(), ps.Survival(_walk)),
    "rates to check": _with(aged(), ps.Survival(_unguarded)),
    "ages": aged(law="binomial"),
    "births to the survivors": aged(births_first=False),
    "crowded births": aged(crowded="births"),
    "crowded chicks": aged(crowded="chicks", births_first=False, law="binomial"),
    "crowded survival": aged(12, crowded="survival"),
    "crowded twice": _with(
        aged(20, False, "survival"), ps.Survival(senescent(names("age", 20), 2 - ps.N() / capacity))
    ),
    "a rate for each age": _with(aged(), ps.Survival(_own), ps.Immigration("age4", 5 * fecundity)),
    "no noise": _with(
        aged(processes=[ps.Ageing(*_ages)]), ps.Survival(senescent(_ages), stochastic=False)
    ),
    "ages at sites": aged(14, sites=SITES, initial=ps.Poisson([50, 80, 20])),
    "a known catch": _with(aged(), ps.Harvest(_ages[1:], number=60)),
    "sizes": sized(),
    "sexes": sexes(),
}
