"""The one table between users' names and Stan identifiers."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

_STAN = """
    array auto break cholesky_factor_corr cholesky_factor_cov column_stochastic_matrix complex
    complex_matrix complex_row_vector complex_vector continue corr_matrix cov_matrix data else
    export extern false fatal_error for functions generated get_lp if in increment_log_prob int
    jacobian lower matrix model multiplier offset ordered parameters positive_ordered print profile
    quantities real reject repeat return row_stochastic_matrix row_vector simplex static struct
    sum_to_zero_matrix sum_to_zero_vector target then transformed true tuple typedef unit_vector
    until upper var vector void while
"""
# CmdStan makes each identifier a C++ variable, beside the language's and its headers' own.
_CPP = """
    alignas alignof and and_eq asm assert bitand bitor bool case catch char class compl concept
    const consteval constexpr constinit decltype default delete do double enum errno explicit float
    friend fvar goto inline linux long major minor mutable namespace new noexcept not not_eq nullptr
    operator or or_eq private protected public register requires short signed sizeof stan std
    stderr stdin stdout sun switch template this throw try typeid typename union unix unsigned using
    virtual volatile xor xor_eq Eigen boost B0 get_dims get_param_names log_prob log_prob_impl
    model_name num_params_r transform_inits unconstrain_array write_array emit_generated_quantities
    params_r params_i vars pstream base_rng context
"""
_SUFFIX = re.compile(r"_(lu?p[dm]f|lc?cdf|c?cdf|rng|lp|log|jacobian)$")


class Names:
    """Gives each thing a distinct, legal identifier, as near as possible to the one it asks for."""

    def __init__(self, reserved: Iterable[str]) -> None:
        self._taken = {*_STAN.split(), *_CPP.split(), *reserved}
        self._given: dict[Hashable, str] = {}

    def of(self, key: Hashable, *wishes: str) -> str:
        """The identifier of `key`, the same each time."""
        if key not in self._given:
            self._given[key] = self.new(*wishes)
        return self._given[key]

    def new(self, *wishes: str) -> str:
        """The first wish that is free, or else the last with a number."""
        stems = list(map(_legal, wishes))
        stem = next((stem for stem in stems if stem not in self._taken), stems[-1])
        name, number = stem + "_" * bool(_SUFFIX.search(stem)), 1
        while name in self._taken:
            number += 1
            name = f"{stem}_{number}"
        self._taken.add(name)
        return name

    def is_free(self, wish: str) -> bool:
        return _legal(wish) not in self._taken

    def __getitem__(self, key: Hashable) -> str:
        return self._given[key]


def _legal(name: str) -> str:
    letters = "".join(map(_ascii, unicodedata.normalize("NFKD", name.replace("+", "_plus_"))))
    stem = re.sub(r"[^A-Za-z0-9]+", "_", letters).strip("_")[:60].rstrip("_")
    if len(stem) > 2 and stem.isupper() and not stem.startswith("N_"):
        stem = stem.lower()  # capitals are where C++ keeps its macros
    return stem if stem[:1].isalpha() else f"x{stem}"


def _ascii(letter: str) -> str:
    if letter.isascii():
        return letter
    words = unicodedata.name(letter, "").split()
    return f"_{words[-1].lower()}_" if words[:1] == ["GREEK"] else ""


def comment(text: object) -> str:
    """Text that stays inside a line comment."""
    plain = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return plain.replace("*/", "* /").replace("/*", "/ *").replace("#", "no.").replace("\\", "/")
