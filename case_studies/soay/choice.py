"""The paper's first two objectives, on simulated counts: measurement error and hidden rates."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

import popssm as ps

from ..common import Options, read_published
from ..plots import by_year
from . import variants
from .simulated import TRUTH

Maxima = Mapping[int, Any]

_QUICK = (5, 6, 23)
_CAPTION = (
    "Simulated counts. Delta is AIC less the table's lowest, and the paper's is for the real "
    "counts. A dot is a constant, T a trend and t a value for each year"
)


def fit_variants(data: ps.Data, options: Options) -> Maxima:
    """Each search begins at the maximum of model 5, in the parameters that they share."""
    numbers = _QUICK if options.quick else range(1, 29)
    options.announce(f"{len(numbers)} models of simulated lambs, ewes and rams")
    best = options.maximize(variants.variant(5), data, independent_errors=True)
    start, found = best.estimates["estimate"][list(best.model.parameters)], {}
    with warnings.catch_warnings():  # the tables mark the fits that warned
        warnings.simplefilter("ignore", ps.PopssmWarning)
        for number in numbers:
            model = variants.variant(number)
            shared = start[start.index.isin(model.parameters)].to_dict()
            found[number] = options.maximize(model, data, starts=shared, independent_errors=True)
    return found


def ranking(maxima: Maxima, numbers: Collection[int]) -> pd.DataFrame:
    """Some of the models by AIC, in the paper's order and beside its differences."""
    fits = {number: maxima[number] for number in numbers if number in maxima}
    ours = ps.compare(fits).table().sort_index()
    paper = read_published(__file__, "published_models.csv").loc[ours.index, "aic"]
    columns = {
        "form": ours.index.map(lambda number: variants.notation(number, numbers)),
        "parameters": ours["n_params"],
        "AIC": ours["aic"].round(1),
        "delta": ours["delta"].round(1),
        "paper's delta": (paper - paper.min()).round(1),
        "note": ours.index.map(lambda number: _note(fits[number])),
    }
    return pd.DataFrame(columns, index=ours.index)


def _note(fit: Any) -> str:
    if not fit.details["converged"]:
        return "no maximum"
    return "on a bound" if any("boundary" in x for x in fit.details["cautions"]) else ""


def _verdict(table: pd.DataFrame, true: int | None = None) -> str:
    regular = table[table["note"] == ""]
    best = regular["AIC"].idxmin()
    text = f"Model {best} has the lowest AIC"
    if best != table["AIC"].idxmin():
        text = f"AIC is unreliable on a bound. Of the other models, {best} has the lowest"
    if true is None:
        return f"{text}."
    if best == true:
        return f"{text}, and is the one that made the counts."
    gap = table.at[true, "AIC"] - table.at[best, "AIC"]
    return f"{text}. Model {true}, which made the counts, is {gap:.1f} behind."


def measurement_error(maxima: Maxima, counts: pd.DataFrame) -> "ps.Section":
    table, states = ranking(maxima, variants.ERRORS), maxima[5].states()
    recovered = maxima[5].estimates.loc[list(TRUTH)].assign(truth=pd.Series(TRUTH))
    lines = {
        name.title(): {
            "smoothed": states[states["stage"].isin(x)]
            .groupby("year", as_index=False)["mean"]
            .sum()
        }
        for name, x in variants.SERIES.items()
    }
    data = {name.title(): counts[name] for name in variants.SERIES}
    return (
        ps.Section(
            "Objective 1: measurement error (simulated counts)",
            "The paper's counts of lambs, ewes and rams are not public. These are simulated for "
            "its 19 years from its chosen model, number 5, in which lambs and ewes share one "
            "error and rams have another. The island's totals serve as their density, and a "
            "count that falls below zero is set to zero. " + _verdict(table, true=5),
        )
        .table(table, caption=f"The paper's Table 2: which series share an error. {_CAPTION}.")
        .table(recovered, caption="Model 5, with 95% intervals and the values simulated from.")
        .figure(
            by_year(lines, data=data, ylabel="sheep"),
            caption="Simulated counts and model 5's estimates, as in the paper's Figure 1.",
        )
    )


def hidden_rates(maxima: Maxima) -> "ps.Section":
    r, fecundity = maxima[5].estimates.loc["r"], maxima[23].estimates.loc["F"]
    sex_ratio = ranking(maxima, variants.SEX_RATIO)
    caption = (
        f"The sex ratio, as in Table 2. {_CAPTION}; P is density. The last year's r cannot be "
        "estimated, so model 14 has one parameter fewer than in the paper."
    )
    section = ps.Section(
        "Objective 2: hidden rates (simulated counts)",
        "Lambs are counted without their sex, but a year later they are ewes or rams. That puts "
        f"the share of females, r, at {_interval(r)}. The truth here is {TRUTH['r']}, which the "
        f"paper estimated with the interval 0.53 to 0.65. {_verdict(sex_ratio, true=5)}",
    ).table(sex_ratio, caption=caption)

    table = ranking(maxima, variants.FECUNDITY)
    section.text(
        f"Without any records of births, the counts give {_interval(fecundity)} lambs for each "
        f"surviving female; with the records, the average is {mean_fecundity(maxima[5]):.2f}. "
        "The paper found 0.67 (0.61 to 0.73) from its counts, "
        f"and 0.61 from marked ewes. {_verdict(table)}"
    ).table(table, caption="Fecundity, as in Table 3. Simulated counts; N is the NAO.")
    if 28 in maxima:
        table = ranking(maxima, variants.RAM_LAMB_SURVIVAL)
        section.text(
            "The survival of ram lambs can be hidden in the same way. Its true form is that of "
            f"model 25. {_verdict(table)}"
        ).table(table, caption="The survival of ram lambs, as in Table 3. Simulated counts.")
    return section


def mean_fecundity(fit: Any) -> float:
    """Lambs for each surviving female, over all the years after the first."""
    numbers = fit.states().pivot(index="year", columns="stage", values="mean")[1:]
    lambs, ewes = (numbers[list(variants.SERIES[name])].sum().sum() for name in ("lambs", "ewes"))
    return float(lambs / ewes)


def _interval(row: pd.Series) -> str:
    return f"{row['estimate']:.2f} ({row['lower']:.2f} to {row['upper']:.2f})"
