"""What Python, NumPy and pandas may ask of an expression in vain, each with its remedy."""

import dis
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

from popssm.errors import ModelError, warn
from popssm.language.node import walk

if TYPE_CHECKING:
    from popssm.language.expressions import Expr

_LAG = "For another year's value use ps.Column(name, lag=1), or ps.N(lag=1)."
_SUM = "For the sum over sites use x.total(), and for that of several expressions, +."
_WHERE = "Use np.where(condition, x, y)."
_GAPS = "A covariate may have no gap where it is used, unless ps.Column has missing=."
_IN = dis.opmap["CONTAINS_OP"]
_REMEDIES = {
    name: remedy
    for names, remedy in {
        "shift diff roll lag": _LAG,
        "sum nansum add": _SUM,
        "where mask select piecewise choose": _WHERE,
        "fillna isna isnull notna isnan isfinite nan_to_num interpolate dropna": _GAPS,
        "astype": "A comparison is already 1 or 0, so use it as it is.",
        "between": "Use (x >= low) & (x <= high).",
        "clip": "Use ps.minimum(ps.maximum(x, low), high).",
        "max min amax amin": "For one of two use ps.maximum or ps.minimum, or write the number.",
        "abs": "Use abs(x).",
        "eq ne lt le gt ge": "Use ==, !=, <, <=, > and >=.",
        "map replace": "Use np.where(x == value, then, otherwise), or work it out in the table.",
        "dot inner matmul": "Use * for a product, and x.total() for a sum over sites.",
        "center centre centered centred demean": "Use x - x.mean().",
        "scale standardize standardized standardise zscore": "Use x.standardised().",
        "sd": "Use x.std().",
        "var nanvar": "Use x.std() ** 2.",
        "exp log sqrt": "Use ps.exp(x), ps.log(x) and ps.sqrt(x).",
    }.items()
    for name in names.split()
}


def remedy(name: str) -> str:
    """What to write in place of a function or a method of NumPy or pandas."""
    return _REMEDIES.get(
        name,
        "Use arithmetic, or ps.exp, log, log1p, sqrt, logit, inv_logit, maximum, minimum and "
        "step. If it is a function of the data alone, work it out in the table, "
        "and read the result with ps.Column.",
    )


def missing_attribute(expr: "Expr", name: str) -> NoReturn:
    if name.startswith("_"):
        raise AttributeError(name)
    raise AttributeError(f"An expression is no pandas column, and has no {name!r}. {remedy(name)}")


def refusing(message: str) -> Callable[..., NoReturn]:
    """A method that refuses. `message` may show the expression as {x}."""

    def refuse(expr: "Expr", *_: object) -> NoReturn:
        raise TypeError(message.format(x=expr))

    return refuse


def no_truth(expr: "Expr") -> NoReturn:
    raise TypeError(
        f"{expr!r} is not known until the model is fitted, so Python's if, and, or, not, in, max "
        "and min cannot use it. Use np.where(condition, x, y) for if; &, | and ~ for and, or and "
        "not, as in (year > 1990) & (year < 2000); x.isin([...]) for in; and ps.maximum or "
        "ps.minimum. To see whether an expression was given, write `is not None`."
    )


def warn_if_looked_up(expr: "Expr") -> None:
    """Called for a hash, which is all that a set, a dict or a pandas index asks of a key.

    They then answer `in` with a plain False, so only the caller's instruction shows the mistake.
    """
    if (caller := sys._getframe(1).f_back) is None:  # called from R, say
        return
    package, code = caller.f_globals.get("__name__", "").partition(".")[0], caller.f_code
    if package == "popssm":
        return
    if code.co_code[caller.f_lasti] == _IN or (package, code.co_name) == ("pandas", "__contains__"):
        warn(
            f"`{expr!r} in ...` asks whether a set, a dict or an index holds the expression "
            f"itself, and gives one answer for all years. For its values use .isin([...])."
        )


def unless_fit_for_gaps(name: str, law: Any) -> None:
    of = f"The missing= of Column({name!r})"
    if name == "year":
        raise ModelError("The year has no gaps, so Column('year') takes no missing=.")
    if isinstance(law, type) or not hasattr(law, "_support") or hasattr(law, "alphas"):
        raise ModelError(
            f"{of} must be the distribution of one number, such as ps.Normal(mu, sd), not "
            f"{law!r}. To put a number in the gaps, fill them in the table."
        )
    if law._discrete:
        raise ModelError(
            f"{of} must be continuous, not {law!r}. Stan cannot sample whole numbers, and popssm "
            "does not sum over them here. For a count use ps.Gamma or ps.LogNormal. For a class, "
            "give the gaps a label of their own, such as 'unknown', and use by=."
        )
    if law._stateful:
        raise ModelError(f"{of} depends on abundance. Use ps.Observe for such a series.")


def estimated_column(name: str, do: str) -> str:
    return (
        f"The column {name!r} cannot {do}, as its gaps are estimated, and a jump in an estimate "
        "is a cliff that the sampler cannot see. Use a smooth form, such as "
        "ps.inv_logit((x - limit) / width), or give the table a second column without gaps."
    )


def unless_data(expr: "Expr", do: str, instead: str) -> None:
    for column in (x for x in walk([expr]) if vars(x).get("missing") is not None):
        raise TypeError(estimated_column(column.name, do))
    if expr._stateful or expr._estimated:
        on = "abundance" if expr._stateful else "a parameter"
        raise TypeError(
            f"Only data can {do}, and {expr!r} has no value yet: it depends on {on}. {instead}"
        )
