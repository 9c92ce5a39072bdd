"""Finding the case studies, which lie inside the package in a wheel and beside it in a checkout."""

import sys
from importlib import util
from types import ModuleType

from popssm.files import bundled

_NAME = "popssm.case_studies"


def case_studies() -> ModuleType:
    """Loaded by path, as the user may well have a `case_studies` of their own."""
    if _NAME not in sys.modules:
        spec = util.spec_from_file_location(_NAME, bundled("case_studies") / "__init__.py")
        assert spec is not None and spec.loader is not None  # as it is for any .py file
        sys.modules[_NAME] = util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[_NAME])
    return sys.modules[_NAME]
