"""Results that a batch keeps as JSON: maximum-likelihood fits, and runs of a calibration."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from popssm.data.data import Data
from popssm.errors import DataError
from popssm.files import replacing
from popssm.model import Model
from popssm.numeric.transforms import Layout
from popssm.results.delta import Maximum
from popssm.results.maximum import MaximumLikelihood

Result = TypeVar("Result")
_FIELDS = ("loglik", "n_params", "stan_code", "details")


def save_json(result: dict[str, Any], path: Path) -> None:
    """The file records its own name, which is a digest of the request."""
    text = json.dumps({"file": path.name, "result": result}, default=lambda array: array.tolist())
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def load_json(build: Callable[[Any], Result], path: Path) -> Result:
    try:
        saved = json.loads(path.read_text(encoding="utf-8"))
        if saved["file"] == path.name:
            return build(saved["result"])
    except (ValueError, LookupError, TypeError) as error:
        raise DataError(f"{path} is damaged.") from error
    raise DataError(f"{path} holds another result.")


def save_maximum(fit: MaximumLikelihood, path: Path) -> None:
    arrays = {name: np.asarray(x) for name, x in vars(fit._maximum).items() if name != "layout"}
    maximum = {name: [x, x.dtype.str, x.shape] for name, x in arrays.items()}
    save_json({name: getattr(fit, name) for name in _FIELDS} | {"summit": maximum}, path)


def restored_maximum(model: Model, data: Data, saved: dict[str, Any]) -> MaximumLikelihood:
    problem = model._problem(data)
    arrays = {
        k: np.array(x, kind).reshape(shape) for k, (x, kind, shape) in saved["summit"].items()
    }
    maximum = Maximum(Layout(problem), **arrays)
    return MaximumLikelihood(model, problem, maximum, *(saved[name] for name in _FIELDS))
