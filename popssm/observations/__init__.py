"""The kinds of data. Each is one module, with its `Likelihood`, and one Stan template."""

import pkgutil
from importlib import import_module

from popssm.likelihood import Observation
from popssm.steps.description import Description


def with_implied(description: Description) -> Description:
    """With the observations that a model adds for itself."""
    from popssm.observations.covariates import observed_covariates

    added = observed_covariates(description)
    return description._replace(observations=[*description.written, *added])


def kinds() -> list[type[Observation]]:
    """Found by looking, so that a new module needs no list to be kept."""
    modules = [import_module(f"{__name__}.{x.name}") for x in pkgutil.iter_modules(__path__)]
    classes = (x for module in modules for x in vars(module).values() if isinstance(x, type))
    return list(dict.fromkeys(x for x in classes if issubclass(x, Observation)))
