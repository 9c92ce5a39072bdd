"""The two ways to run a Stan program, behind one protocol."""

from popssm.engines.protocol import Density, Draws, Engine, Settings
from popssm.errors import EngineError, ModelError, unknown

__all__ = ["Density", "Draws", "Engine", "Settings", "get_engine"]


def get_engine(name: str = "auto") -> Engine:
    """The engine of that name."""
    if name not in ("auto", "cmdstan", "embedded"):
        raise ModelError(unknown("engine", name, ["auto", "cmdstan", "embedded"]))
    if name == "cmdstan":
        raise EngineError("CmdStan was not found.")
    from popssm.engines.embedded import EmbeddedEngine

    return EmbeddedEngine()
