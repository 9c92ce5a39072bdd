"""Expressions of one form, such as the survivors of each age, rewritten as one vector.

A vector has the dimension "stage". Every flow stands at its mean. The nodes here count as
depending on abundance, even if they do not, so that they stay inside the filter.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from copy import copy

from popssm.language.expressions import ZERO, Apply, Const, Expr, Named, apply
from popssm.language.operations import ELEMENTWISE
from popssm.steps.derivatives import WIDE, is_long_sum, summands
from popssm.steps.flows import Count, Flow, Local, Tally, flows_in

STAGE = frozenset({"stage"})
_FEWEST = 3  # different values that are worth a vector
_MOST_DEPTHS = 6

Places = tuple[int, ...]


class StateVector(Count):
    def __init__(self, size: int) -> None:
        self.size, self._dims = size, STAGE | {"year"}

    @property
    def label(self) -> str:
        return "state"


class Numbers(Expr):
    _dims, _stateful = STAGE, True

    def __init__(self, values: tuple[float, ...]) -> None:
        self.values, self.size = values, len(values)


class Some(Expr):
    """The entries of a vector at some places. One entry is no longer a vector."""

    _stateful = True

    def __init__(self, vector: Expr, places: Places) -> None:
        self.vector, self.places, self.size = vector, places, len(places)
        self._dims = vector._dims - STAGE if len(places) == 1 else vector._dims


class Summed(Expr):
    _stateful = True

    def __init__(self, vector: Expr) -> None:
        self.vector, self._dims = vector, vector._dims - STAGE


class Joined(Expr):
    """A vector with each piece at its places, and zero elsewhere."""

    def __init__(self, size: int, pieces: tuple[tuple[Places, Expr], ...], label: str) -> None:
        self.size, self.pieces, self.label = size, pieces, label
        self._dims, self._stateful = STAGE.union(*(x._dims for _, x in pieces)), True


def is_vector(node: Expr) -> bool:
    return "stage" in node._dims


def length(vector: Expr) -> int:
    if isinstance(vector, StateVector | Numbers | Some | Joined):
        return vector.size
    return length(next(x for x in vector._children if isinstance(x, Expr) and is_vector(x)))


class Stacks:
    """Rewrites expressions of some slots. What is once in a vector is taken from there again."""

    def __init__(self, slots: Sequence[Count], outputs: Iterable[Expr] = ()) -> None:
        self.state = StateVector(len(slots))
        self._homes: dict[Expr, tuple[Expr, int]] = {
            slot: (self.state, place) for place, slot in enumerate(slots)
        }
        self._forms: dict[Expr, Hashable] = dict.fromkeys(slots, "slot")
        self._numbered: dict[Hashable, int] = {}
        self._scalars: dict[Expr, Expr] = {}
        families: dict[Hashable, list[Flow]] = defaultdict(list)
        for flow in flows_in(outputs):
            families[self._form(flow)].append(flow)
        # The flows of each form, with their means. Each family follows those that it reads.
        self.families: list[tuple[list[Flow], Local]] = []
        for family in families.values():
            for flows in [family] if len(family) >= _FEWEST else [[flow] for flow in family]:
                means = self.named([x.mean for x in flows], _common([x.title for x in flows]))
                if len(flows) == 1:
                    self._scalars[flows[0]] = means
                else:
                    self._homes |= {flow: (means, place) for place, flow in enumerate(flows)}
                self.families.append((flows, means))

    def copy(self) -> "Stacks":
        """One to go on with, so that a program never depends on what was evaluated before."""
        other = copy(self)
        other._homes, other._scalars = dict(self._homes), dict(self._scalars)
        return other

    def vector(self, exprs: Sequence[Expr], label: str) -> Expr:
        found = self._either(exprs, label)
        if is_vector(found):
            return found
        return Joined(len(exprs), ((tuple(range(len(exprs))), found),), label)

    def named(self, exprs: Sequence[Expr], label: str) -> Local:
        """A vector or a single value, by whose name its entries go from now on."""
        if len(exprs) == 1:
            found = Local(self.scalar(exprs[0]), label)
            if isinstance(exprs[0], Apply) and exprs[0]._stateful:
                self._scalars[exprs[0]] = found
            return found
        found = Local(self.vector(exprs, label), label)
        self._homes |= {x: (found, place) for place, x in enumerate(exprs) if isinstance(x, Apply)}
        return found

    def scalar(self, expr: Expr) -> Expr:
        if expr in self._homes:
            vector, place = self._homes[expr]
            return Some(vector, (place,))
        if expr not in self._scalars:
            self._scalars[expr] = self._scalar(expr)
        return self._scalars[expr]

    def _scalar(self, expr: Expr) -> Expr:
        terms = summands(expr)
        if not (
            isinstance(expr, Tally)
            or sum(x._stateful or x in self._homes for x, _ in terms) >= WIDE
        ):
            return expr._map(self.scalar) if expr._stateful or _opens(expr) else expr
        alike: dict[tuple[int, Hashable], list[Expr]] = defaultdict(list)
        for term, weight in terms:
            alike[weight, self._kind(term)].append(term)
        total = ZERO
        for (weight, _), own in sorted(alike.items(), key=lambda item: item[0][0] < 0):
            parts = list(map(self.scalar, own)) if len(own) < _FEWEST else []
            for part in parts or [Summed(self.vector(own, "terms"))]:
                total = total + weight * part if weight > 0 else total - -weight * part
        return total

    def _either(self, exprs: Sequence[Expr], label: str) -> Expr:
        """A vector, or one value if all are the same."""
        exprs = list(map(_bare, exprs))
        if len(set(exprs)) == 1:
            return self.scalar(exprs[0])
        alike: dict[Hashable, list[int]] = defaultdict(list)
        for place, expr in enumerate(exprs):
            alike[self._kind(expr)].append(place)
        pieces: list[tuple[Places, Expr]] = []
        for places in alike.values():
            own = [exprs[place] for place in places]
            if len(set(own)) >= _FEWEST and (own[0] in self._homes or not _chained(own)):
                pieces.append((tuple(places), self._stacked(own, label)))
                continue
            for value in dict.fromkeys(x for x in own if x != ZERO):
                pieces.append((tuple(i for i in places if exprs[i] == value), self.scalar(value)))
        if len(pieces) == 1 and len(pieces[0][0]) == len(exprs):
            return pieces[0][1]
        return Joined(len(exprs), tuple(sorted(pieces, key=lambda piece: piece[0])), label)

    def _stacked(self, exprs: list[Expr], label: str) -> Expr:
        """The vector of some expressions of one kind."""
        first = exprs[0]
        if first in self._homes and len(set(map(self._kind, exprs))) == 1:
            vector, places = self._homes[first][0], tuple(self._homes[x][1] for x in exprs)
            return vector if places == tuple(range(length(vector))) else Some(vector, places)
        if isinstance(first, Const):
            return Numbers(tuple(x.value for x in exprs if isinstance(x, Const)))
        if isinstance(first, Local | Named):
            label = _common([x.label if isinstance(x, Local) else x.name for x in exprs])  # type: ignore[attr-defined]
        inner = label if isinstance(first, Local | Named) else f"{label.removesuffix('_term')}_term"
        columns = zip(*(x._children for x in exprs), strict=True)
        args = [self._either(column, inner) for column in columns]
        if isinstance(first, Apply):
            found = apply(first.op, *args)
        elif isinstance(first, Tally):
            pairs = zip(args, first.weights, strict=True)
            found = sum((w * x if w > 0 else -(-w * x) for x, w in pairs), ZERO)
        else:
            found = Local(args[0], label)
        if not is_vector(found):  # they differed only in their names
            found = Joined(len(exprs), ((tuple(range(len(exprs))), found),), label)
        for place, expr in enumerate(exprs):
            self._homes.setdefault(expr, (found, place))
        return found

    def _kind(self, expr: Expr) -> Hashable:
        """Expressions of one kind can be stacked. Any other is a kind by itself."""
        if expr in self._homes:
            return "within", self._homes[expr][0]
        if isinstance(expr, Const):
            return "number"
        if not _opens(expr):
            return expr
        return self._form(expr) if expr._stateful else getattr(expr, "op", "named")

    def _form(self, expr: Expr) -> Hashable:
        """How an expression is made from slots and flows, whatever its rates."""
        expr = _bare(expr)
        if expr not in self._forms:
            form: Hashable = expr
            if not expr._stateful:
                form = "rate"
            elif isinstance(expr, Flow):
                form = expr.process, self._form(expr.mean)
            elif _opens(expr):
                how = getattr(expr, "op", None), getattr(expr, "weights", None)
                form = how, *(self._form(x) for x in expr._children if isinstance(x, Expr))
            self._forms[expr] = self._numbered.setdefault(form, len(self._numbered))
        return self._forms[expr]


def _opens(expr: Expr) -> bool:
    """Whether its parts can be stacked in its place. Named rates are worked out in any case."""
    if isinstance(expr, Apply | Tally):
        return getattr(expr, "op", "add") in ELEMENTWISE and not is_long_sum(expr)
    return isinstance(expr, Local) or (isinstance(expr, Named) and expr._stateful)


def _chained(exprs: list[Expr]) -> bool:
    """Whether rates may each be built on the last, as a random walk over ages is."""
    depths = [expr._depth for expr in exprs if not expr._stateful]
    return bool(depths) and len(set(depths)) > _MOST_DEPTHS


def _bare(expr: Expr) -> Expr:
    return expr.terms[0] if isinstance(expr, Tally) and expr.weights == (1,) else expr


def _common(labels: list[str]) -> str:
    """A name for them all: survivors, for a1_survivors, a2_survivors and so on."""
    endings = {label.rpartition("_")[2] for label in labels}
    if len(set(labels)) == 1:
        return labels[0]
    if all("_to_" in label for label in labels):
        return "transitions"
    return endings.pop() if len(endings) == 1 else f"{labels[0]}_and_others"
