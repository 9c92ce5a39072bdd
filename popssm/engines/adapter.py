"""Changes to a program on its way through CmdStan's compilers. None alters its density."""

import re
from functools import cache
from pathlib import Path

_HEADER = "#include <stan/model/model_header.hpp>\n"
_LP = re.compile(r"_lp\(")
# Calls in stanc's boilerplate. If a release words them otherwise, its build is only slower.
_ONE_FORM = {
    "log_prob_impl<propto__, jacobian__>(params_r, params_i,": (
        "popssm::log_prob(*this, jacobian__, params_r,"
    ),
    "write_array_impl(base_rng, params_r, params_i,": (
        "popssm::write_array(*this, base_rng, params_r,"
    ),
}


@cache
def _piece(name: str) -> str:
    return (Path(__file__).with_name("cpp") / f"{name}.hpp").read_text(encoding="utf-8")


def serving(cpp: str) -> str:
    """stanc's C++, able to give densities on request."""
    return _with(cpp, "serve")


def lightened(cpp: str) -> str:
    """stanc's C++ with far fewer templates to instantiate."""
    for call, lighter in _ONE_FORM.items():
        cpp = cpp.replace(call, lighter)
    names = re.findall(r"(?m)^POPSSM_\w+\((\w+)", _piece("elementwise"))
    cpp = re.sub(rf"stan::math::({'|'.join(names)})\(", r"popssm::\1(", cpp)
    return _with(cpp, "one_form", "elementwise")


def _with(cpp: str, *pieces: str) -> str:
    """They follow Stan's header, which must come first for its precompiled form to be used."""
    return cpp.replace(_HEADER, "".join([_HEADER, *map(_piece, pieces)]), 1)


def with_jacobians(code: str) -> str:
    """A program whose `_lp` functions only serve transformed parameters, as `_jacobian` ones.

    Stan 2.40 is to refuse the first there, and stanli lacks the second.
    """
    parts = re.split(r"(?m)^(?=(?:transformed parameters|model) \{)", code)
    if len(parts) != 3 or not _LP.search(parts[1]):
        return code
    before, transformed, after = parts
    if _LP.search(after) or re.search(r"~|_lup[dm]f\b|target\(", re.sub(r"//.*", "", before)):
        return code
    return _LP.sub("_jacobian(", before.replace("target +=", "jacobian +=") + transformed) + after
