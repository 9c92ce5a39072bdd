"""The Stan program of a life cycle, under either method."""

from functools import lru_cache

from popssm.errors import ModelError
from popssm.stan.latent import add_latent
from popssm.stan.marked import add_marks
from popssm.stan.program import Program
from popssm.stan.surveys import add_earlier, add_survey
from popssm.stan.unknowns import add_unknowns
from popssm.steps.cycle import LifeCycle


@lru_cache(maxsize=32)
def render(cycle: LifeCycle, method: str, independent: bool = False) -> Program:
    """The `latent` program samples the states, and the `kalman` one integrates them out."""
    if method == "particle":
        raise ModelError("method='particle' runs in NumPy; it has no Stan program.")
    if independent and method != "kalman":
        raise ModelError(f"independent_errors is an option of method='kalman', not {method!r}.")
    program = Program(cycle, method)
    add_unknowns(program)
    if method == "kalman" and cycle.stages:
        from popssm.stan.kalman.filtering import add_kalman

        add_kalman(program, independent)
    elif cycle.stages:
        add_latent(program)
    for survey in cycle.surveys:
        if method == "latent" or not survey.distribution._stateful:
            add_survey(program, survey)
    for marks in cycle.marks:
        add_marks(program, marks)
    for earlier in cycle.earlier:
        add_earlier(program, earlier)
    return program.finish()
