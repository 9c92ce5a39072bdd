"""Models whose stages merge in different ways, and random ones that may or may not."""

import numpy as np

import popssm as ps

AGES = ["a1", "a2", "a3", "a4", "a5", "a6"]
GROWN = tuple(AGES[1:])
s = ps.Param("s", ps.Beta(140, 60))
f = ps.Param("f", ps.Gamma(100, scale=0.006))
g = ps.Param("g", ps.Beta(30, 70))
BIRTH, SURVIVAL = ps.Birth({GROWN: f}, into="chick"), ps.Survival({"chick": 0.7, ...: s})
AGEING = ps.Ageing("chick", *AGES)


def aged(*, birth=BIRTH, survival=SURVIVAL, more=(), count=None, also=(), size=60, **options):
    """Six ages, of which the last five breed and are counted together."""
    count = ps.Normal(ps.N(*GROWN) if count is None else count, 10)
    return ps.Model(
        AGES,
        processes=[birth, survival, *more, AGEING],
        observations=[ps.Observe("count", count), *also],
        **{"initial": ps.Poisson(size)} | options,
    )


def origins(size=60, **options):
    """Recruits, survivors and immigrants, at sites that are apart."""
    everyone = ("R", "S", "I")
    return ps.Model(
        everyone,
        sites=["north", "south"],
        processes=[
            ps.Birth({everyone: f / 3}, into="new"),
            ps.Survival({everyone: s}),
            ps.Transition({"R": "S", "I": "S", "new": "R"}),
            ps.Immigration("I", 0.1 * ps.N(at="start")),
        ],
        observations=[ps.Observe("count", ps.Normal(ps.N(), 8))],
        **{"initial": ps.Poisson(size)} | options,
    )


def colonies(size=60):
    return ps.Model(
        ["young", "adult"],
        sites=["north", "east", "south"],
        initial=ps.Poisson([size, size / 2, 2 * size]),
        processes=[
            ps.Birth({("young", "adult"): f / 2}, into="chick"),
            ps.Survival({("young", "adult"): s}),
            ps.Movement("chick", odds=0.2),
            ps.Ageing("chick", "young", "adult"),
        ],
        observations=[ps.Observe("count", ps.Normal(ps.N(), 8))],
    )


CULL = ps.Harvest(GROWN, rate=0.1)
WINTER = ps.Survival({"chick": 0.7, ...: s}, name="winter")
# Each takes the mean size of a stage at the start.
MERGING = {
    "ages": aged,
    "origins": origins,
    "colonies": colonies,
    "written stage by stage": lambda size: aged(
        birth=ps.Birth(dict.fromkeys(GROWN, f), into="chick"),
        count=sum(ps.N(age) for age in GROWN),
        size=size,
    ),
    "growth within the sum": lambda size: aged(
        more=[ps.Growth("a3", "a4", "a5", rate=g), ps.Immigration("a4", size / 9), CULL], size=size
    ),
    "a lag of the sum": lambda size: aged(
        birth=ps.Birth({GROWN: f / (1 + ps.N(*GROWN, lag=2) / 3000)}, into="chick"), size=size
    ),
    "within the year": lambda size: aged(
        survival=WINTER,
        more=[CULL],
        also=[
            ps.Observe("spring", ps.Normal(ps.N(*GROWN), 9), after="winter"),
            ps.Observe("bag", ps.Normal(CULL.take, 3)),
        ],
        size=size,
    ),
    "named stages": lambda size: aged(
        more=[one := ps.Harvest("a3", rate=0.1), ps.Harvest(["a2", *AGES[3:]], rate=0.1)],
        derived=[(ps.N("a6") - ps.N("a5", lag=1)).named("gain"), one.take.named("taken")],
        size=size,
    ),
    "without noise": lambda size: aged(
        survival=ps.Survival({"chick": 0.7, ...: s}, stochastic=False), size=size
    ),
}


def random_model(seed):
    """Blocks that mostly treat some stages alike, and share few rates."""
    rng, stages = np.random.default_rng(seed), list("abcde")
    alike = tuple(stages[rng.integers(3) :])

    def pick(*options):
        return options[rng.integers(len(options))]

    def block():
        some = pick(alike, alike, alike, tuple(stages), (pick(*stages),))
        x, y, z = map(str, rng.permutation(pick(alike, alike, stages))[:3])
        rate = pick(s, s, 0.8, s / (1 + ps.N(*alike, lag=pick(0, 1)) / 400))
        return pick(
            ps.Survival({some: rate}),
            ps.Harvest(some, rate=g),
            ps.Birth({some: g}, pick(*stages), pick("poisson", "binomial")),
            ps.Birth(dict.fromkeys(some, g), x),
            ps.Transition({x: {y: 0.3, z: 0.2}}),
            ps.Growth(x, y, z, rate=g),
            ps.Ageing(x, y, z),
            ps.Immigration(x, 4),
            ps.Recruitment(x, ps.Binomial(9, 0.8)),
        )

    laws = [ps.Poisson(12), ps.Poisson(3), 7, ps.Uniform(0, 20), ps.Normal(6, 5)]
    return ps.Model(
        stages,
        initial={stage: pick(*laws[: 2 + 3 * (seed % 2)]) for stage in stages},
        processes=[block() for _ in range(5)],
        observations=[ps.Observe("count", ps.Normal(ps.N(*alike), 5))],
    )
