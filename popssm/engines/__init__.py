"""The two ways to run a Stan program, behind one protocol.

`cmdstan` compiles the program to C++ through CmdStanPy; `embedded` runs it in this process
through stanli. Neither library is imported until its engine is asked for.
"""

from popssm.engines.installation import doctor, find_cmdstan
from popssm.engines.protocol import Density, Draws, Engine, Settings
from popssm.errors import EngineError, ModelError, unknown

__all__ = ["Density", "Draws", "Engine", "Settings", "doctor", "get_engine", "tuner"]

_NAMES = ("auto", "cmdstan", "embedded")


def get_engine(name: str = "auto") -> Engine:
    """The engine of that name; `auto` is CmdStan if a usable one is installed."""
    if name not in _NAMES:
        raise ModelError(unknown("engine", name, _NAMES))
    if name != "embedded":
        try:
            installation = find_cmdstan()
        except EngineError:
            if name == "cmdstan":
                raise
        else:
            from popssm.engines.cmdstan import CmdStanEngine

            return CmdStanEngine(installation)
    try:
        from popssm.engines.embedded import EmbeddedEngine
    except (ImportError, OSError) as error:
        raise EngineError(
            f"The embedded engine could not be loaded: {error}\nRun `popssm doctor` for advice."
        ) from error
    return EmbeddedEngine()


def tuner() -> Engine:
    """The engine for searches and short runs: embedded if it loads, as it starts at once."""
    try:
        return get_engine("embedded")
    except EngineError:
        return get_engine("cmdstan")
