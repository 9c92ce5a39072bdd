"""Any distribution in Stan, for a vector of values: their log densities, tails and new draws.

Stan's own densities give only a sum, which can be neither weighted nor mixed. The functions in
stan_templates/functions/laws give each term, and nest as the distributions do.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from popssm.language.compound import VANISHED, Compound, Mixture, Truncated, ZeroInflated
from popssm.language.distribution import Distribution
from popssm.language.distributions import Binomial, HalfNormal, NegBinomial, Poisson
from popssm.language.expressions import ONE, Const, Expr
from popssm.language.node import find
from popssm.language.trials import Bernoulli, BetaBinomial
from popssm.stan.code import COLUMN, SUM, Code, call, number, spread
from popssm.stan.printer import Declaration
from popssm.steps.ranges import is_data

if TYPE_CHECKING:
    from popssm.stan.program import Program


def law_roots(law: Distribution, censored: bool = False) -> list[Expr]:
    """The roots for a printer. Those that will be printed twice are listed twice, to be named."""
    if censored or isinstance(law, Truncated):
        return [*law._args] * 2
    if not isinstance(law, Compound):
        return list(law._args)
    inner = [root for part in law._parts for root in law_roots(part)]
    return [*inner, *law._args[sum(len(part._args) for part in law._parts) :]]


def may_be_impossible(law: Distribution) -> bool:
    """Whether the unknowns can put a value outside its range, so that `or_impossible` is needed."""
    ends = (end for x in find(Distribution, [law]) for end in x._support if end is not None)
    return not all(map(is_data, ends))


class LawPrinter:
    """`show` prints an argument as a vector of `size`, and `values` is one too, also of counts.

    Each method gives the text of one such vector. With `named`, a program and a stem, the parts
    are declared one by one: `take` those lines, and put them after the lines of the arguments.
    """

    def __init__(
        self,
        law: Distribution,
        show: Callable[[Expr], Code],
        values: str,
        size: str,
        named: tuple["Program", str] | None = None,
    ) -> None:
        self.law, self.values, self.size = law, Code(values, COLUMN), size
        self._show, self._named = show, named
        self._lines: list[Declaration] = []
        self._declared: dict[str, Code] = {}
        self._wishes: Counter[str] = Counter()

    def take(self) -> list[Declaration]:
        lines, self._lines = self._lines, []
        return lines

    def show(self, arg: Expr) -> Code:
        shown = self._show(arg)
        if isinstance(arg, Const) or " " not in shown.text:
            return shown
        roles = zip(self.law._args, self.law._rules, strict=True)
        return self._keep(shown, next((role for x, role in roles if x == arg), "argument"))

    def log_lik(self, censored: str | None = None) -> str:
        """With all constants. `censored` names an array of the places where values are least."""
        terms = self._log_lik(self.law, self.values)
        if not censored:
            return terms.text

        def there(expr: Expr) -> Code:
            return self.show(expr).index(censored, COLUMN)

        terms = self._keep(terms, "uncensored", "log-likelihood, if each value were exact")
        some = LawPrinter(self.law, there, "", f"size({censored})")
        odds = some._odds(self.law, self.values.index(censored, COLUMN))
        odds = self._keep(odds, "tail_odds", "log odds of each censored value or more", some.size)
        return _call("with_censored", terms, censored, odds).text

    def _keep(self, value: Code, wish: str, note: str = "", size: str = "") -> Code:
        if self._named and value.text not in self._declared:
            program, stem = self._named
            self._wishes[wish] += 1  # so that each block of the program has the same names
            name = program.names.of(("law", stem, wish, self._wishes[wish]), f"{stem}_{wish}")
            self._lines.append(Declaration(COLUMN, size or self.size, name, value.text, note))
            self._declared[value.text] = Code(name, COLUMN)
        return self._declared.get(value.text, value)

    def log_mass(self, low: str, high: str | None = None) -> str:
        """The log chance of a continuous value from `low` to `high`."""
        ends = (x and self._odds(self.law, Code(x, COLUMN, SUM)) for x in (low, high))
        return _between(*(x or None for x in ends)).text

    def draw(self, program: "Program", label: str) -> str:
        """For generated quantities. It may add a function, named after the `label`."""
        return self._draw(self.law, program, label).text

    def _log_lik(self, law: Distribution, y: Code) -> Code:
        if isinstance(law, ZeroInflated):
            inner = self._part(law, law.distribution, y)
            zero = self.show(law.zero)
            if law._may_vanish:
                gone = _call("zero_or_more", f"{VANISHED} - {self.show(law._args[0]).tight()}")
                zero = self._keep(_call("fmax", zero, gone), "none", "1 with nothing to measure")
            return _call("with_extra_zeros", y, inner, zero)
        if isinstance(law, Mixture):
            parts = _array(self._part(law, part, y) for part in law.distributions)
            return _call("log_of_mixture", parts, _array(map(self.show, law.weights)))
        if isinstance(law, Truncated):
            return self._truncated(law, y)
        if isinstance(law, Bernoulli):
            return _call("log_lik_of_bernoulli", y, self.show(law.p))
        return self._simple("log_lik_of", law, y)

    def _part(self, whole: Distribution, part: Distribution, y: Code) -> Code:
        terms = self._log_lik(part, y)
        if y == self.values:
            kind = type(part).__name__
            wish = re.sub(r"(?<=.)(?=[A-Z])", "_", kind).lower()
            terms = self._keep(terms, f"as_{wish}", f"log-likelihood under the {kind}")
        return _call("apart_from_zero", y, terms) if whole._atom and not part._atom else terms

    def _truncated(self, law: Truncated, y: Code) -> Code:
        inner, (low, high) = law.distribution, self._bounds(law)
        if law._discrete and law.lower == ONE and law.upper is None:  # which needs no tail
            mass = _call("log_of_rest", self._log_lik(inner, self._repeated(0)))
        else:
            mass = _between(*self._ends(law))
        terms, mass = self._part(inner, inner, y), self._keep(mass, "log_mass", "within the bounds")
        rooms = [f"{a} - {b.tight(SUM + 1)}" for a, b in ((y, low), (high, y)) if a and b]
        room = rooms[0] if len(rooms) == 1 else _call("fmin", *rooms)
        return _call("counts_" * law._discrete + "given_bounds", terms, room, mass)

    def _odds(self, law: Distribution, y: Code) -> Code:
        """The log odds of y or more."""
        if isinstance(law, ZeroInflated):
            inner = self._odds(law.distribution, y)
            return _call("tail_odds_with_extra_zeros", y, inner, self.show(law.zero))
        if isinstance(law, Mixture):
            parts = _array(self._odds(part, y) for part in law.distributions)
            return _call("tail_odds_of_mixture", parts, _array(map(self.show, law.weights)))
        if isinstance(law, Truncated):
            low, high = self._ends(law)
            ends = low or self._repeated(1e100), high or self._repeated(-1e100)
            return _call("tail_odds_given_bounds", self._odds(law.distribution, y), *ends)
        return self._simple("tail_odds_of", law, y)

    def _bounds(self, law: Truncated) -> list[Code | None]:
        """The least and the greatest value, which are whole for a count."""

        def printed(bound: Expr, rounding: str) -> Code:
            if isinstance(bound, Const):
                return number(bound.value)
            shown = self.show(bound)
            return Code(rounding.format(shown), COLUMN) if law._discrete else shown

        pairs = (law.lower, "ceil({} - 1e-9)"), (law.upper, "floor({} + 1e-9)")
        return [None if bound is None else printed(bound, rounding) for bound, rounding in pairs]

    def _ends(self, law: Truncated) -> list[Code | None]:
        """The log odds of reaching the lower bound, and of passing the upper."""
        low, high = self._bounds(law)
        if high and (law._discrete or law._atom):
            high = Code(f"{high} + {1 if law._discrete else 1e-300}", high.shape, SUM)
        return [
            x and self._odds(law.distribution, spread(x, COLUMN, self.size)) for x in (low, high)
        ]

    def _draw(self, law: Distribution, program: "Program", label: str) -> Code:
        if isinstance(law, ZeroInflated):
            zero = self.show(law.zero)
            drawn = _array([self._repeated(0), self._draw(law.distribution, program, label)])
            return _call("one_of_rng", drawn, _array([zero, Code(f"1 - {zero.tight(SUM + 1)}")]))
        if isinstance(law, Mixture):
            drawn = _array(self._draw(part, program, label) for part in law.distributions)
            return _call("one_of_rng", drawn, _array(map(self.show, law.weights)))
        if isinstance(law, Truncated):
            return self._inverted(law, program, label)
        args = [self.show(arg) for arg in law._stan_args()]
        if isinstance(law, BetaBinomial):
            args = [args[0], _call("to_vector", _call("beta_rng", *args[1:]))]
        if isinstance(law, Binomial | BetaBinomial):
            return _call("each_binomial_rng", *args)
        if isinstance(law, Poisson | NegBinomial):
            return _call(f"each_{law._stan}_rng", *args)
        values = _call("to_vector", _call(f"{law._stan}_rng", *args))
        return _call("abs", values) if isinstance(law, HalfNormal) else values

    def _inverted(self, law: Truncated, program: "Program", label: str) -> Code:
        """Stan has no functions of functions, so each truncated law gets a sampler of its own."""
        roles = {arg: f"arg_{role}" for role, arg in zip(law._rules, law._args, strict=True)}

        def show(expr: Expr) -> Code:
            return Code(roles[expr], COLUMN)

        name = program.names.new(f"truncated_{label}_draw") + "_rng"
        program.add(
            "inversion.stan.j2",
            name=name,
            label=label,
            arguments=list(roles.values()),
            odds=LawPrinter(law, show, "y", "n")._odds(law, Code("y", COLUMN)),
            whole=law._discrete,
            atom=law._atom,
        )
        return _call(name, *map(self.show, roles))

    def _simple(self, what: str, law: Distribution, y: Code) -> Code:
        name = "half_normal" if isinstance(law, HalfNormal) else law._stan
        return _call(f"{what}_{name}", y, *map(self.show, law._args))

    def _repeated(self, value: float) -> Code:
        return spread(number(value), COLUMN, self.size)


def _call(function: str, *args: object) -> Code:
    return call(function, COLUMN, *args)


def _array(vectors: Iterable[Code]) -> str:
    return "{" + ", ".join(map(str, vectors)) + "}"


def _between(low: Code | None, high: Code | None) -> Code:
    """A log chance, from the log odds at its ends."""
    if low and high:
        return _call("log_mass_between", low, high)
    return _call("log_inv_logit", low or f"-{high}")
