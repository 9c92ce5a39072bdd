"""Results that a batch keeps as JSON: maximum-likelihood fits, and runs of a calibration."""

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from popssm.data.data import Data
from popssm.errors import DataError
from popssm.files import replacing
from popssm.maximum_likelihood import MaximumLikelihood
from popssm.model import Model
from popssm.numeric.transforms import parameter_layout
from popssm.results.delta import Maximum
from popssm.results.details import SearchDetails
from popssm.results.maximum import MaximumFit
from popssm.steps.sums import bounded_counts

Result = TypeVar("Result")
_POINT = "summit"  # the key under which files hold the maximum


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


def save_maximum(result: MaximumLikelihood, path: Path) -> None:
    fit = result._record
    arrays = {name: np.asarray(x) for name, x in vars(fit.maximum).items() if name != "layout"}
    saved = {name: getattr(result, name) for name in ("loglik", "n_params", "stan_code", "details")}
    if bounds := fit.problem.bounds:
        saved["bounds"] = [bounds[count] for count in bounded_counts(fit.problem.cycle)]
    save_json(saved | {_POINT: {k: [x, x.dtype.str, x.shape] for k, x in arrays.items()}}, path)


def restored_maximum(model: Model, data: Data, saved: dict[str, Any]) -> MaximumLikelihood:
    problem = model._problem(data)
    arrays = {k: np.array(x, kind).reshape(shape) for k, (x, kind, shape) in saved[_POINT].items()}
    if "bounds" in saved:
        pairs = zip(bounded_counts(problem.cycle), saved["bounds"], strict=True)
        problem = replace(problem, bounds={count: (low, high) for count, (low, high) in pairs})
    maximum = Maximum(parameter_layout(problem), **arrays)
    details = SearchDetails.from_dict(saved["details"])
    fit = MaximumFit(
        problem, maximum, saved["loglik"], saved["n_params"], saved["stan_code"], details
    )
    return MaximumLikelihood._of(model, fit, saved["details"])
