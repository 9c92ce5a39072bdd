"""The methods of fitting, and what each can give. Other code asks these, and never for a name."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Method:
    name: str  # as users ask for it, and as saved fits hold it
    account: str  # a sentence for the report
    title: str = ""  # if its name does not say enough
    stan: bool = False  # it runs a Stan program
    continuous: bool = False  # it takes animals as continuous, and so may need correcting
    sums: bool = False  # the forward algorithm removes the states
    kalman: bool = False  # a Kalman filter removes the states, and gives innovations
    chains: bool = False  # its draws are in order, so R-hat applies
    evidence: bool = False  # it filters particles, which give the evidence and can be updated
    priors: bool = True  # its draws are from a posterior
    program: "Method | None" = None  # for a maximum, the method whose Stan program it climbs
    adapt_delta: float = 0.8  # where NUTS begins


KALMAN = Method(
    "kalman",
    "A Kalman filter integrated out the states, and Stan sampled the parameters.",
    stan=True,
    continuous=True,
    kalman=True,
    chains=True,
)
LATENT = Method(
    "latent",
    "Stan sampled continuous states together with the parameters.",
    stan=True,
    continuous=True,
    chains=True,
    adapt_delta=0.95,  # sampled states make funnels with the size of the observation error
)
EXACT = Method(
    "exact",
    "The forward algorithm summed over whole animals, and Stan sampled the parameters.",
    stan=True,
    sums=True,
    chains=True,
)
PARTICLE = Method(
    "particle",
    "A particle filter fitted the exact model, with whole animals.",
    evidence=True,
)
CORRECTED = Method(
    "corrected",
    "Draws from Stan were reweighted to the exact model by a particle filter.",
    title="corrected Kalman",
)
PMMH = Method(
    "pmmh",
    "Particle marginal Metropolis-Hastings sampled the exact model, with whole animals.",
    title="particle MCMC",
    chains=True,
)
MAXIMUM = Method(
    "maximum likelihood",
    "A Kalman filter integrated out the states.",
    stan=True,
    kalman=True,
    priors=False,
    program=KALMAN,
)
LAPLACE = replace(
    MAXIMUM,
    account="A Laplace approximation integrated out the states.",
    kalman=False,
    program=LATENT,
)
SUMMED = replace(
    LAPLACE, account="The forward algorithm summed over whole animals.", sums=True, program=EXACT
)

OFFERED = {method.name: method for method in (KALMAN, LATENT, EXACT, PARTICLE)}  # by `Model.fit`
MAXIMA = {"kalman": MAXIMUM, "laplace": LAPLACE, "exact": SUMMED}  # by `Model.maximize`
METHODS = OFFERED | {method.name: method for method in (CORRECTED, PMMH, MAXIMUM)}
