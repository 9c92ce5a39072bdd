import re

import numpy as np
import pytest
from stan.life_cycles import random_case

from popssm import EngineError
from popssm.engines import adapter, get_engine
from popssm.methods import METHODS
from popssm.stan.render import render

NAMES = re.findall(r"(?m)^POPSSM_\w+\((\w+)", adapter._piece("elementwise"))
OPERATORS = {"add": "+", "subtract": "-", "elt_multiply": ".*", "elt_divide": "./"}
BINARY = [*(f"{{}} {sign} {{}}" for sign in OPERATORS.values()), "fmax({}, {})", "fmin({}, {})"]
BINARY += ["pow({}, {})"]
UNARY = ["-", *(x for x in NAMES if x not in {*OPERATORS, "multiply", "divide", "minus"})]
UNARY = [x for x in UNARY if x not in ("fmax", "fmin", "pow")]
# Whole tables, rows, transposes, data and numbers, on either side.
PAIRS = [("m", "d"), ("d'", "m'"), ("m[2]", "m[1]"), ("m[:, 3]", "x"), ("2", "m[1]")]
TERMS = [form.format(*pair) for form in BINARY for pair in PAIRS]
TERMS += [f"{name}(m)" for name in UNARY]
TERMS += ["x * m", "m * 3", "m / x", "d / 2", "m * d'", "m[1] * d'", "m[1]' * m[2]"]
STATEMENTS = "\n".join(f"  target += weighted(to_vector({term}));" for term in TERMS)
CODE = f"""functions {{
  real weighted(vector v) {{ return sum(cumulative_sum(v)); }}
}}
data {{ matrix[2, 3] d; int n; }}
transformed data {{ row_vector[n] cut = d[1, 1:n] + d[2]; }}
parameters {{ matrix<lower=0, upper=1>[2, 3] m; real<lower=0> x; }}
model {{
{STATEMENTS}
}}
"""


@pytest.mark.compiles_afresh
def test_the_lighter_cpp_compiles_and_every_loop_is_stans_own_operation(cmdstan, monkeypatch):
    built, serving = [], adapter.serving
    monkeypatch.setattr(adapter, "serving", lambda cpp: built.append(cpp) or serving(cpp))
    rng = np.random.default_rng(0)
    data, points = {"d": rng.uniform(0.2, 0.8, (2, 3)), "n": 3}, rng.normal(size=(3, 7))
    found = [get_engine(name).density(CODE, data)(points) for name in ("cmdstan", "embedded")]
    for ours, theirs in zip(*found, strict=True):
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)
    (cpp,) = built
    for name in [*NAMES, "log_prob", "write_array"]:
        assert f"popssm::{name}(" in cpp
    with pytest.raises(EngineError, match=r"add: Columns of m1 \(2\) and columns of m2 \(3\)"):
        get_engine("cmdstan").density(CODE, data | {"n": 2})


PROGRAM = """functions {
  real exp_lp(real x) { target += x; return exp(x); }
}
parameters { real x; }
transformed parameters { real y = exp_lp(x); }
model { target += -y; }
"""


def test_lp_functions_of_transformed_parameters_become_jacobian_functions():
    expected = PROGRAM.replace("_lp", "_jacobian").replace("target += x", "jacobian += x")
    assert adapter.with_jacobians(PROGRAM) == expected


@pytest.mark.parametrize(
    ("old", "new"),
    [("-y", "-exp_lp(x)"), ("target += x", "x ~ std_normal()"), ("= exp_lp", "= exp")],
)
def test_other_lp_functions_are_left_alone(old, new):
    assert adapter.with_jacobians(PROGRAM.replace(old, new)) == PROGRAM.replace(old, new)


@pytest.mark.parametrize("method", ["latent", "kalman"])
@pytest.mark.parametrize("seed", range(10))
def test_no_tuned_program_is_left_with_one(seed, method):
    code = render(random_case(seed)[0]._cycle, METHODS[method], tuned=True).code
    assert "_lp(" in code and "_lp(" not in adapter.with_jacobians(code)
