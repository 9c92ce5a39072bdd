"""The paper's rival model: crowding lowers fecundity, and leaves pup survival alone.

The priors are those of the main model. In both, a region stops growing when
alpha * phi_j / (1 + beta * pups) falls to the same value, so beta keeps its meaning.
"""

import popssm as ps

from .model import AGES, alpha, beta, gamma_dd, gamma_dist, phi_ad, phi_j, pups
from .model import model as main

fecundity = (alpha / (1 + beta * ps.N("pup", at="start"))).named("fecundity")
gain = ps.maximum(fecundity.destination - fecundity.origin, 0)
pull = gamma_dd * gain * ps.exp(-gamma_dist * ps.SitePairs("distance"))

mothers = pups * (1 + beta * pups) / alpha
medians = [pups, *(0.5 * pups * phi_j * phi_ad**years for years in range(5)), mothers]

model = main.replace(
    initial={age: ps.LogNormal(ps.log(n), 0.2) for age, n in zip(AGES, medians, strict=True)},
    processes=[
        ps.Survival({"pup": 0.5 * phi_j, ...: phi_ad}),
        ps.Ageing(*AGES),
        ps.Movement("f5", odds=pull, pooled=True),
        ps.Birth({"f6": fecundity}, into="pup", law="binomial"),
    ],
)
