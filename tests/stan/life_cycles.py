"""Random life cycles that use every block, shape and kind of observation, with simulated data."""

import numpy as np
import pandas as pd

import popssm as ps

AWKWARD = [
    "N",
    "lower",
    "2+",
    "é",
    "a b",
    "a_b",
    "x */ y",
    "t",
    "EOF",
    "real",
    "s_lpdf",
    "φ",
    "n_years",
]
YEARS = np.arange(2000, 2007)


class Builder:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.names = [*self.rng.permutation(AWKWARD), *(f"p{i}" for i in range(200))]
        self.stages = [str(name) for name in self.rng.choice(AWKWARD, 3, replace=False)]
        self.sites = ["north", "south */", "é"][: self.rng.integers(2, 4)] if seed % 2 else None

    def pick(self, *options):
        return options[self.rng.integers(len(options))]()

    def name(self):
        return str(self.names.pop(0))

    def param(self, prior, by=None, **bounds):
        return ps.Param(self.name(), prior, by, **bounds)

    def by(self, sited):
        return self.pick(lambda: "year", *[lambda: "site", lambda: ("year", "site")] * sited)

    def term(self, sited, stateful):
        sd = lambda: self.param(ps.HalfNormal(0.3))  # noqa: E731
        yearly = lambda: self.pick(lambda: "year", *[lambda: ("year", "site")] * sited)  # noqa: E731
        slope = lambda: self.param(ps.Normal(0, 0.3))  # noqa: E731
        stage = str(self.rng.choice(self.stages))
        crowd = [
            lambda: -ps.log1p(ps.N(stage)) / 20,
            lambda: -ps.N(at="start").total() / 3000,
            lambda: -ps.sqrt(ps.N(stage, lag=2)) / 100,
        ]
        spatial = [
            lambda: slope() * ps.Column("area"),
            lambda: slope() * [0.1 * (i + 1) for i in range(len(self.sites))],
            lambda: self.param(ps.Normal(0, 0.2), ("year", "site"))["north"],
        ]
        return self.pick(
            lambda: slope() * (ps.Column("rain", lag=int(self.rng.integers(2))) - 1) / 2,
            lambda: ps.RandomEffect(self.name(), sd(), self.by(sited)),
            lambda: ps.RandomEffect(self.name(), sd(), yearly(), self.param(ps.Uniform(-1, 1))),
            lambda: ps.RandomWalk(self.name(), sd() / 3, yearly()),
            lambda: self.param(ps.Normal(slope(), sd() + 0.1), self.by(sited), lower=-1, upper=2),
            lambda: self.param(ps.Normal(0, 0.2), "year")[2003] ** 2,
            *crowd * stateful,
            *spatial * sited,
        )

    def chance(self, sited=None, stateful=True):
        sited = bool(self.sites) if sited is None else sited

        def linear():
            return ps.inv_logit(self.param(ps.StudentT(9, 1, 0.3)) + self.term(sited, stateful))

        return self.pick(
            lambda: 0.7,
            lambda: self.param(ps.Beta(14, 6)),
            lambda: self.param(ps.Beta(14, 6), self.by(sited)),
            lambda: 1 - self.param(ps.Dirichlet([8, 9, 10]), self.by(sited))[1],
            linear,
            linear,
            lambda: linear().named(self.name()),
        )

    def extra(self):
        a, b, c = (str(stage) for stage in self.rng.permutation(self.stages))
        noisy = {"stochastic": bool(self.rng.random() < 0.8)}
        blocks = [
            lambda: ps.Transition({a: {b: self.chance() / 3, c: self.chance() / 4}}, **noisy),
            lambda: ps.Growth(a, b, rate=self.chance() / 2, **noisy),
            lambda: ps.Immigration(a, 9 * self.chance(), **noisy),
            lambda: ps.Harvest([a, b], rate=self.chance() / 5, **noisy),
            lambda: ps.Harvest([a, b], number=ps.Column("rain") * 2),
            lambda: ps.Recruitment(
                a, ps.NegBinomial(5 + ps.N(b) / 9, self.param(ps.Gamma(9, scale=1)))
            ),
            lambda: ps.Recruitment(a, ps.Gamma(4 + ps.Column("rain"), rate=self.chance())),
            lambda: ps.Recruitment(a, ps.Normal(5, 2)),
            lambda: ps.Dynamics(
                a, ps.LogNormal(ps.log(ps.N(a) + 3) - ps.N() / 9e3, self.chance() / 9)
            ),
        ]
        if self.sites:
            pooled = bool(self.rng.integers(2))
            room = lambda: (self.chance() * ps.Column("rain") / 1.3).named(self.name())  # noqa: E731
            near = lambda: ps.exp(-self.param(ps.Exponential(2)) * ps.SitePairs("km"))  # noqa: E731
            blocks += 2 * [
                lambda: ps.Movement(
                    [a, b], odds=near() * (ps.N(c) / 900).destination, pooled=pooled
                ),
                lambda: ps.Movement(a, probabilities=near() * room().origin / 4, pooled=pooled),
            ]
        return self.pick(*blocks)

    def survey(self, column):
        a, b = self.stages[:2]
        n = self.pick(lambda: ps.N(a, b), lambda: ps.N(), lambda: ps.N(b).named(self.name()))
        law = self.pick(
            lambda: ps.Normal(n, self.param(ps.InvGamma(9, 300))),
            lambda: ps.Normal(n * self.chance(), 30 * ps.Column("rain")),
            lambda: ps.Poisson(n + 1),
            lambda: ps.Binomial(n + 60, self.chance()),
            lambda: ps.NegBinomial(n + 1, 5),
            lambda: ps.LogNormal(ps.log(n + n.total()), self.param(ps.Uniform(0.2, 1))),
            lambda: ps.StudentT(4, n, 50),
            lambda: ps.Binomial(ps.Column("tagged"), self.chance()),
        )
        return ps.Observe(column, law, after=self.pick(lambda: None, lambda: "winter"))

    def marked(self):
        rate = lambda: [self.chance(False, False) for _ in range(self.rng.integers(1, 4))]  # noqa: E731
        pair = lambda: {"A": rate(), "B": rate()}  # noqa: E731
        return self.pick(
            lambda: ps.Recaptures("marks", survival=rate(), detection=rate()),
            lambda: ps.Recoveries("marks", survival=rate(), reporting=rate()),
            lambda: ps.LiveDead("marks", survival=rate(), detection=rate(), reporting=rate()),
            lambda: ps.Multistate(
                "marks",
                states=["A", "B"],
                survival=pair(),
                detection=pair(),
                transition={"A": {"B": rate()}, "B": {"A": rate()}},
            ),
        )

    def model(self):
        a, b, c = self.stages
        start = lambda: self.pick(  # noqa: E731
            lambda: 80,
            lambda: ps.Poisson(80),
            lambda: ps.Normal(self.param(ps.Normal(80, 1)), 30),
            lambda: ps.LogNormal(ps.log(80 * ps.Column("rain")), 0.2),
            lambda: ps.Uniform(50, 90),
        )
        law = str(self.rng.choice(["poisson", "binomial"]))
        processes = [
            ps.Birth({(b, c): self.chance()}, "egg", law),
            ps.Survival({"egg": self.chance(), ...: self.chance()}, name="winter"),
            ps.Ageing("egg", a, b, c),
            *(self.extra() for _ in range(3)),
        ]
        observations = [self.survey("count"), self.survey("2 counts */")]
        if self.rng.random() < 0.7:
            observations.append(self.marked())
        if self.rng.random() < 0.3:
            known = [
                self.param(ps.Normal(0, 1)) + 0.5,
                ps.logit(self.param(ps.Beta(2, 2), "year"))[2002] * 2,
            ]
            observations.append(ps.Estimates("earlier", of=known))
        initial = {stage: start() for stage in self.stages}
        return ps.Model(
            self.stages,
            sites=self.sites,
            initial=initial,
            processes=processes,
            observations=observations,
        )

    def data(self, model):
        rng, years = self.rng, np.arange(1997, 2010)
        weather = pd.DataFrame(
            {"year": years, "rain": rng.uniform(0.7, 1.3, len(years)), "tagged": 60}
        )
        keys = {"year": YEARS} | ({"site": self.sites} if self.sites else {})
        counts = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
        for column in ("count", "2 counts */"):
            blank = (rng.random(len(counts)) < 0.25) & counts.year.between(2001, 2005)
            counts[column] = np.where(blank, np.nan, rng.integers(20, 55, len(counts)))
        tables = [weather, counts]
        named = {"earlier": pd.DataFrame({"estimate": [0.3, -0.2], "se": [0.5, 0.8]})}
        if self.sites:
            tables.append(pd.DataFrame({"site": self.sites, "area": rng.random(len(self.sites))}))
            km = pd.DataFrame(rng.random((len(self.sites),) * 2), columns=self.sites)
            named["km"] = km.assign(site=self.sites)[["site", *self.sites]]
        for item in model.observations:
            if item.name == "marks":
                histories = pd.DataFrame({"history": [self.history(item) for _ in range(40)]})
                named["marks"] = ps.read_histories(histories, first_year=1999)
        return ps.Data(*tables, **named)

    def history(self, marked):
        rng, first = self.rng, self.rng.integers(5)
        seen = (rng.random(6) < 0.4) & (np.arange(6) > first) & (marked.detection is not None)
        seen[first] = True
        if marked.reporting is None:
            codes = getattr(marked, "states", "1")
            return "".join(str(rng.choice(list(codes))) if here else "0" for here in seen)
        death = rng.integers(np.flatnonzero(seen)[-1], 9)
        return "".join(f"{int(here)}{int(i == death)}" for i, here in enumerate(seen))


def random_case(seed):
    builder = Builder(seed)
    model = builder.model()
    return model, builder.data(model)
