"""Starting values for a program whose parameters may not be the model's."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from popssm.engines import Engine, Settings, tuner
from popssm.errors import EngineError, ModelError
from popssm.export.replay import Point, evaluated, point_at
from popssm.export.source import Source

_CANDIDATES = 24
_AFTER_PARAMETERS = ("transformed parameters", "model", "generated quantities")


class Starts:
    """Stan draws valid values for any declaration, and those that suit the data best are taken."""

    def __init__(
        self, source: Source, known: Source, data: Mapping[str, Any], engine: Engine, seed: int
    ) -> None:
        self.source, self.known, self.data, self.seed = source, known, data, seed
        self.engine, self._drawn = tuner(), list[Point]()
        if source.parameters:  # this says at once what is wrong with the program
            engine.density(source.code, data)
        try:
            self.code = source.before("generated quantities")
            self.engine.density(self.code, data)
        except EngineError:
            self.engine, self.code = engine, source.code
        self._bare = source.before(*_AFTER_PARAMETERS) + "\nmodel {}\n"

    def _random(self) -> list[Point]:
        """As Stan would start, but ever nearer to zero, where a new term changes nothing."""
        if not self._drawn:
            still = Settings(_CANDIDATES, 1, 0, self.seed, max_treedepth=1, step_size=1e-14)
            draws = self.engine.sample(self._bare, self.data, still)
            free = [k for k, x in self.source.parameters.items() if x.plain and not x.limits]
            for i, scale in enumerate(np.geomspace(1e-4, 1, _CANDIDATES)):
                point = point_at(self.source, draws, i, 0)
                self._drawn.append(point | {name: scale * point[name] for name in free})
        return self._drawn

    def _level(self, code: str, point: Point) -> float:
        with suppress(EngineError):
            return float(evaluated(self.engine, code, self.data, [point]).stats["lp"][0, 0])
        return -np.inf

    def _shaped(self, name: str, value: Any) -> np.ndarray:
        shape = self._random()[0][name].shape
        try:
            return np.array(np.broadcast_to(np.asarray(value, float), shape))
        except (TypeError, ValueError):
            raise ModelError(
                f"In inits=: {name!r} needs numbers of the size {list(shape)}."
            ) from None

    def _allows(self, name: str, value: np.ndarray) -> bool:
        """Whether a value suits a declaration that was changed."""
        if self.source.parameters[name] == self.known.parameters[name]:
            return True
        other = self._random()[0]
        same = other[name].shape == np.shape(value)
        return same and self._level(self._bare, other | {name: value}) > -np.inf

    def completed(self, guess: Point, given: Mapping[str, Any], chain: int) -> Point:
        """The values `given`, with as much of the `guess` as the program allows."""
        declared = self.source.parameters
        given = {name: self._shaped(name, x) for name, x in given.items()}
        guess = {k: x for k, x in guess.items() if k in declared and self._allows(k, x)}
        whole = guess | given
        if whole.keys() == declared.keys() and self._level(self.code, whole) > -np.inf:
            return whole
        # An edited prior may rule out one of the guesses, or all of them.
        small = [name for name in guess if guess[name].size <= 20]
        fewer = [{k: x for k, x in guess.items() if k != name} for name in small]
        for kept in [guess, *fewer, {}]:
            tried = [x | kept | given for x in self._random()[chain % 2 :: 2]]
            levels = [self._level(self.code, point) for point in tried]
            if max(levels) > -np.inf:
                return tried[int(np.argmax(levels))]
        if given:
            raise ModelError(
                f"Chain {chain + 1} cannot start from inits=: the program rejects these values."
            )
        raise EngineError(
            "No starting values were found that the program accepts. Give some with inits=, and "
            "check that each parameter's bounds match its prior."
        )
