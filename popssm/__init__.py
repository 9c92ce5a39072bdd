"""State-space models of wildlife populations, from building blocks to Stan.

Names are imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from popssm.errors import DataError as DataError
from popssm.errors import EngineError as EngineError
from popssm.errors import ModelError as ModelError
from popssm.errors import PopssmError as PopssmError
from popssm.errors import PopssmWarning as PopssmWarning

if TYPE_CHECKING:
    from popssm.data import Data as Data
    from popssm.data import read_estimates as read_estimates
    from popssm.data import read_histories as read_histories
    from popssm.data import read_inp as read_inp

__version__ = "0.1.0"

_EXPORTS: dict[str, str] = {
    # "module": "Name other_name",
    "data": "Data read_estimates read_histories read_inp",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}

__all__ = ["DataError", "EngineError", "ModelError", "PopssmError", "PopssmWarning"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("popssm.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'popssm' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"popssm.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "datasets"])
