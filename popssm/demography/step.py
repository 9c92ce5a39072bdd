"""The expected step from census to census, in animals, however the model spells it.

Each flow stands at its mean. Environmental noise in a flow becomes a factor with a mean of one, as
a random effect would be, and a stage that holds a logarithm becomes a number of animals.
"""

from typing import Any

from popssm.demography.probes import has_degree, read_by
from popssm.errors import ModelError
from popssm.language.compound import Compound, Truncated, exact_mean, simple_parts
from popssm.language.distribution import Distribution
from popssm.language.distributions import Gamma, NegBinomial, Normal, StudentT
from popssm.language.expressions import ZERO, Expr, antilog, log
from popssm.language.node import Node, find, rewrite
from popssm.language.trials import BetaBinomial
from popssm.steps.cycle import LifeCycle
from popssm.steps.flows import Count, Flow, State, Tally, tally
from popssm.steps.logs import stage_of


class Noise(Expr):
    """What a year's chance multiplies the expected value of a flow by."""

    def __init__(self, serial: int, by_site: bool) -> None:
        self.serial, self.by_site = serial, by_site
        self._dims = frozenset({"year", "site"} if by_site else {"year"})


class ExpectedStep:
    """`outputs` gives the next value of each stage and lagged stage.

    `noise` has the law behind each factor, and whether that is the law of a logarithm. Such a
    factor is `bent` if it may not average to one by the census, and a `heavy` one has no average.

    By each flow's serial number, `kinds` has the kind of its `Arrow`, and `joined` the animals that
    it adds to or replaces. The `formulas` are the flows whose parents no block names.
    """

    def __init__(self, cycle: LifeCycle) -> None:
        if not cycle.stages:
            raise ModelError("This model has no stages, so it has no projection matrix.")
        self.cycle, self.noise = cycle, dict[Noise, tuple[Distribution, bool]]()
        self.kinds = {x.flow: x.kind for x in cycle.arrows}
        self.formulas = {x.flow for x in cycle.arrows if x.kind == "replace" or x.source is None}
        before = {x.flow: x.joined for x in cycle.arrows if x.kind in ("add", "replace")}
        original = cycle.unfused.closing.values()
        closing, joined = rewrite((cycle.unfused.closing, before), self._in_animals)
        reread = {x.serial for x in find(Flow, [x.law for x in find(Flow, original)])}
        self.bent = {
            factor
            for factor, (law, logged) in self.noise.items()
            if logged
            and not isinstance(law, StudentT)
            and (factor.serial in reread or not isinstance(law, Normal))
        }
        laws = [law for law, logged in self.noise.values() if logged]
        self.heavy = any(isinstance(x, StudentT) for law in laws for x in simple_parts(law))
        self.joined: dict[int | None, Expr] = joined
        self.outputs: dict[State, Expr] = {
            slot: closing.get(slot, value)
            for slot, value in cycle.step.items()
            if isinstance(slot, State)
        }
        for state in cycle.states:
            if state.stage in cycle.logs:
                self.outputs[state] = self._undone(state, closing[state])

    def _in_animals(self, node: Node) -> Any:
        if isinstance(node, State) and node.stage in self.cycle.logs:
            return log(tally([node]))
        if isinstance(node, Flow):
            return self._expected(node)
        if isinstance(node, Tally) and not all(isinstance(term, Count) for term in node.terms):
            terms = (tally([x]) if isinstance(x, Count) else x for x in node.terms)
            return sum((weight * x for weight, x in zip(node.weights, terms, strict=True)), ZERO)
        return node

    def _expected(self, flow: Flow) -> Expr:
        """The flow of a logarithm becomes part of the formulas that read it."""
        law, logged = flow.law, stage_of(self.cycle, flow) in self.cycle.logs
        mean = law if isinstance(law, Expr) else exact_mean(law, "A projection")
        if isinstance(law, Distribution) and (logged or _is_environmental(law)):
            factor = Noise(flow.serial, flow.by_site)
            self.noise[factor] = law, logged
            if logged and isinstance(law, Normal):
                mean += law.sd**2 / 2
            mean = mean + log(factor) if logged else mean * factor
        return mean if logged else flow._replace(law=mean)

    def _undone(self, state: State, logarithm: Expr) -> Expr:
        serial, last = 2**30 + state.serial, len(self.cycle.processes) - 1  # after every other flow
        self.kinds[serial], self.joined[serial] = "replace", ZERO
        return tally([Flow(antilog(logarithm), state.stage, last, serial, state.by_site)])


def _is_environmental(law: Distribution) -> bool:
    """Noise that does not fade as numbers grow, as that of counts or of a fixed size does."""
    if isinstance(law, Truncated):
        return _is_environmental(law.distribution)
    if isinstance(law, Compound | BetaBinomial):  # one draw decides for all the animals
        return True
    if isinstance(law, Normal | StudentT):
        variance = law.sd**2
        if not variance._stateful:
            return False
    elif isinstance(law, Gamma):
        variance = law._moments()[1]
    else:
        return isinstance(law, NegBinomial) or not law._discrete
    dispersion = variance / law._mean()  # which is fixed, if the law stands in for a count's
    return not has_degree(dispersion, 0, read_by(dispersion))
