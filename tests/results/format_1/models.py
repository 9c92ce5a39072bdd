"""The models of the fits in this folder, which were saved in format version 1 on simulated data.

The files stand for those on users' disks, so they are never written again. Each has its summary
and its states beside it, as the release that saved it gave them. `many` is a folder of
`fit_many`, and class_names.txt lists every name that a saved model could hold.
"""

import popssm as ps

phi, p = ps.Param("φ", ps.Beta(12, 8)), ps.Param("p", ps.Uniform(0.3, 0.8))
fecundity = ps.Param("fecundity", ps.Gamma(40, rate=100))

small = ps.Model(
    ["adult"],
    initial=ps.Poisson(30),
    processes=[
        ps.Birth({"adult": fecundity}, into="young"),
        ps.Survival({"adult": phi}),
        ps.Ageing("young", "adult"),
    ],
    observations=[
        ps.Observe("count", ps.Poisson(ps.N())),
        ps.Recaptures("rings", survival=phi, detection=p),
    ],
)

sd = ps.Param("sd", ps.HalfNormal(0.1), lower=0.01)
wobble = ps.RandomEffect("wobble", sd=sd, ar=0.3) + ps.RandomWalk("drift", sd=sd / 2)
rain = ps.Param("slope", ps.StudentT(5, 0, 0.1)) * (ps.Column("year", lag=1) - 2002) / 4
survival = ps.inv_logit(1 + wobble + rain - ps.N(lag=1) / 5000).named("survival */ 2+")
shares = ps.Param("shares", ps.Dirichlet([20, 30, 50]))
quality = ps.Param("quality", ps.LogNormal(0, 0.1), by="site")
cull = ps.Harvest("male", rate=ps.Param("cull", ps.Beta(5, 45), by="year"), name="cull")

everything = ps.Model(
    ["young", "female", "male", "food"],
    sites=["north", "é/south"],
    initial={"food": ps.InvGamma(30, 300), ...: ps.Normal([200, 300], 10)},
    processes=[
        ps.Survival({"young": 0.6, ("female", "male"): survival}),
        ps.Growth("young", "grown", rate=shares[2]),
        ps.SexAssignment("grown", female="female", male="male"),
        ps.Transition({"young": {"male": shares[0]}}, stochastic=False),
        ps.Birth({"female": 0.7}, into="young", law="binomial"),
        ps.Immigration("female", ps.Param("arrivals", ps.Exponential(0.5))),
        ps.Recruitment("young", ps.NegBinomial(5, 10)),
        ps.Movement("male", odds=quality.destination * ps.exp(-ps.SitePairs("km")), pooled=True),
        cull,
        ps.Harvest("female", number=2),
        ps.Dynamics("food", ps.Gamma(50, scale=ps.sqrt(ps.N("food")) / 15)),
    ],
    observations=[
        ps.Observe("females", ps.Normal(ps.N("female", at="start"), 20)),
        ps.Observe("bag", ps.Poisson(cull.take.total()), after="cull"),
        ps.Observe("seen", ps.Binomial(ps.N("young")["north"], 0.3)),
        ps.Recoveries("found", survival=[0.5, phi], reporting=p / 3),
        ps.LiveDead("geese", survival=phi, detection=p, reporting=0.2),
        ps.Multistate(
            "colony", states=["B", "N"], survival=phi, detection=p, transition={"N": {"B": 0.3}}
        ),
        ps.Estimates("earlier", of=[phi, p]),
    ],
    derived=[ps.N().total().named("total")],
)

MODELS = {"latent": everything} | dict.fromkeys(["kalman", "corrected", "pmmh", "particle"], small)
