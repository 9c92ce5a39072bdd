"""The 28 models of the paper's Tables 2 and 3, for separate counts of lambs, ewes and rams.

In its notation a dot is a constant, T a trend, t a value for each year, N the NAO and P density.
"""

from collections.abc import Collection
from typing import Any

import popssm as ps

from .model import density, sheep, winter

SERIES = {"lambs": ("ewe_lamb", "ram_lamb"), "ewes": ("yearling", "ewe"), "rams": ("ram",)}
_COVARIATES = {"T": (ps.Column("year") - 1995) / 10, "N": winter, "P": density}
_COVARIATES["NP"] = winter * density
_TERMS = {".": [], "N+P": ["N", "P"], "N*P": ["N", "P", "NP"]}

# The series that share an error, and its form.
ERRORS: dict[int, dict[str, str]] = {
    1: {"lambs ewes rams": "0"},
    2: {"lambs": ".", "ewes": ".", "rams": "."},
    3: {"lambs": ".", "ewes rams": "."},
    4: {"lambs rams": ".", "ewes": "."},
    5: {"lambs ewes": ".", "rams": "."},
    6: {"lambs ewes rams": "."},
    7: {"lambs ewes": ".", "rams": "T"},
    8: {"lambs ewes": "T", "rams": "."},
    9: {"lambs ewes": "T", "rams": "T"},
    10: {"lambs ewes": ".", "rams": "t"},
    11: {"lambs ewes": "t", "rams": "."},
    12: {"lambs ewes": "t", "rams": "t"},
    13: {"lambs": "t", "ewes": "t", "rams": "t"},
}
# The form of a rate that only the counts tell of. All these have the errors of model 5.
SEX_RATIO = {5: ".", 14: "t", 15: "T", 16: "P"}
FECUNDITY = {17: "t", 18: "T", 19: "N*P", 20: "N+P", 21: "N", 22: "P", 23: "."}
RAM_LAMB_SURVIVAL = {24: "t", 25: "N*P", 26: "N+P", 27: "N", 28: "."}


def variant(number: int) -> ps.Model:
    """The model with this number in the paper."""
    surveys = []
    for names, form in ERRORS.get(number, ERRORS[5]).items():
        sd = _error("_".join(["sigma", *names.split()]), form)
        surveys += [ps.Observe(x, ps.Normal(ps.N(*SERIES[x]), sd)) for x in names.split()]
    female = 0.5 if number == 13 else _probability("r", SEX_RATIO.get(number, "."))
    hidden = {
        rate: _probability(name, forms[number])
        for rate, name, forms in [("fecundity", "F", FECUNDITY), ("phi_m1", "m", RAM_LAMB_SURVIVAL)]
        if number in forms
    }
    return sheep(surveys, female=female, **hidden)


def notation(number: int, table: Collection[int]) -> str:
    """How the model differs from the others of its table."""
    if table is ERRORS:
        errors = ", ".join(
            f"{' = '.join(x.split())} ({form})" for x, form in ERRORS[number].items()
        )
        return errors + ", r = 0.5" * (number == 13)
    rates = {"r": SEX_RATIO, "fecundity": FECUNDITY, "ram lamb survival": RAM_LAMB_SURVIVAL}
    return next(f"{name} ({forms[number]})" for name, forms in rates.items() if number in forms)


def _error(name: str, form: str) -> Any:
    if form == "0":
        return 0.01  # a normal density needs some width
    sd = ps.Param(name, ps.HalfNormal(100), by="year" if form == "t" else None)
    return sd * ps.exp(_slopes(name, form)) if form == "T" else sd


def _probability(name: str, form: str) -> Any:
    level = ps.Param(name, ps.Uniform(0, 1), by="year" if form == "t" else None)
    return level if form in (".", "t") else ps.inv_logit(ps.logit(level) + _slopes(name, form))


def _slopes(name: str, form: str) -> Any:
    terms = _TERMS.get(form, [form])
    return sum(ps.Param(f"{name}_{x}", ps.Normal(0, 1)) * _COVARIATES[x] for x in terms)
