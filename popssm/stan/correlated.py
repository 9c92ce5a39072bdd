"""Correlated effects in Stan: independent noise, mixed by a row of the Cholesky factor.

Past the second effect, functions work out that row and the limits of a correlation, as their
formulas grow long.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from popssm.language.correlated import Correlated, SymmetricBeta
from popssm.language.expressions import Expr
from popssm.language.parameters import Param
from popssm.stan.code import COLUMN, Code
from popssm.stan.printer import YEARS, Declaration

if TYPE_CHECKING:
    from popssm.stan.program import Program


def keep_limits(program: "Program") -> dict[Expr, str]:
    """Say how to print the limits of each correlation, and give each a comment."""
    notes: dict[Expr, str] = {}
    for effect in (x for x in program.cycle.unknowns if isinstance(x, Correlated)):
        own = effect.correlations[len(effect.correlations) - len(effect._earlier) :]
        for position, (other, correlation) in enumerate(zip(effect._earlier, own, strict=True)):
            notes[correlation] = f"correlation of {other.name} and {effect.name}"
            assert isinstance(correlation, Param) and isinstance(correlation.prior, SymmetricBeta)
            if position:
                known = _listed(program, [*other.correlations, *own[:position]])
                for side, limit in ((-1, correlation.prior.low), (1, correlation.prior.high)):
                    program.keep(
                        limit, f"correlation_limit({known}, {position + 1}, {side})", YEARS
                    )
    return notes


def mixed(program: "Program", effect: Correlated, noise: Code, rows: str) -> Expr:
    """The effect over its sd. The earlier effects must have been declared."""
    program.keep(effect._noise, noise.text, rows)
    if (count := len(effect.names)) > 2:
        name = program.names.of(("weights", effect), f"{effect.name}_weights")
        value = f"cholesky_row({_listed(program, effect.correlations)}, {count})"
        note = f"of the noise of {', '.join(effect.names)}"
        program.rates.append(Declaration(COLUMN, str(count), name, value, note))
        for position, weight in enumerate(effect._weights):
            if not isinstance(weight, Param):
                program.keep(weight, f"{name}[{position + 1}]", YEARS)
    return effect._shared + effect._weights[-1] * effect._noise


def _listed(program: "Program", correlations: Sequence[Expr]) -> str:
    return f"[{', '.join(program.names['user', x.name] for x in correlations)}]'"  # type: ignore[attr-defined]
