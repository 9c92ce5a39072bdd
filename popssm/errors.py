"""The errors and warnings that popssm raises."""

import difflib
from collections.abc import Iterable


class PopssmError(Exception):
    """Any error that popssm explains in words."""


class ModelError(PopssmError, ValueError):
    """The model, or an option given with it, cannot be used as written."""


class DataError(PopssmError, ValueError):
    """The data, or a saved fit, cannot be read or cannot have come from the model."""


class EngineError(PopssmError, RuntimeError):
    """Stan could not compile or run the program."""


class PopssmWarning(UserWarning):
    """A result was produced, but should not be trusted without a closer look."""


def listed(names: Iterable[object], most: int = 20) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(name) for name in names]
    if len(quoted) > most:
        quoted[most:] = [f"and {len(quoted) - most} more"]
    return ", ".join(quoted) or "none"


def unknown(kind: str, name: object, choices: Iterable[object]) -> str:
    """The message for a name that is not among its valid choices."""
    valid = list(choices)
    close = difflib.get_close_matches(str(name), [str(choice) for choice in valid], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"Unknown {kind} {name!r}.{hint} Valid choices: {listed(valid)}."
