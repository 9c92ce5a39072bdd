"""The programs of the case studies, as users read them.

After a change that is meant, read the difference and keep it: POPSSM_NEW_SNAPSHOTS=1 pytest
"""

import os
import re
import runpy
import subprocess
from importlib import import_module
from pathlib import Path

import pytest

import popssm as ps
from popssm.engines.installation import EXE, find_cmdstan
from popssm.stan.code import as_typed

STUDIES = ["lapwing", "hoopoe", "salmon", "seals", "soay", "wildebeest"]
CASES = [(study, method) for study in STUDIES for method in ("kalman", "latent")]
ROOT, FOLDER = Path(__file__).parents[2], Path(__file__).with_name("programs")
BLEMISHES = {
    "a number that nobody wrote": r"\d\.\d{7}",
    "a name that says nothing": r"\b\w+_(term|part|sum|product|ratio|2|3) = ",
    "a transpose that is undone": r"\)'\)'",
    "a function of its own inverse": r"square\(sqrt|expm1\(log1p|exp\(log\(\w+\)\)",
    "a step in disguise": r"floor\(",
    "a comment on nothing": r"(?m)^ +//.*\n(\n| *\})",
    "a word twice": r"\b([a-z]{4,})_\1",
}
# docs/stan.md says why these are harmless. Both are about the study's own priors.
HARMLESS = ("parameters that are not unit scale", "lower and upper bound in its declaration")


def code_of(study, method):
    return import_module(f"case_studies.{study}.model").model.stan_code(method)


@pytest.mark.parametrize(("study", "method"), CASES)
def test_the_program_is_as_it_was_last_read(study, method):
    snapshot, code = FOLDER / f"{study}_{method}.stan", code_of(study, method)
    if os.environ.get("POPSSM_NEW_SNAPSHOTS"):
        snapshot.write_text(code, encoding="utf-8")
    assert code == snapshot.read_text(encoding="utf-8")
    assert [name for name, pattern in BLEMISHES.items() if re.search(pattern, code)] == []
    assert max(map(len, code.splitlines())) <= 100
    inputs = re.search(r"(?ms)^data \{(.*?)^(transformed parameters|model) ", code)[1]
    inputs = re.sub(r"(?ms)^transformed data \{.*?^\}|^[^\n]*_rare;$", "", inputs)
    assert re.findall(r"(?m)^(?!.*//).*\n(?!.*//)(.*;)$", inputs) == []  # each has a comment


def test_a_filter_shows_its_matrices():
    code = code_of("hoopoe", "kalman")
    for line in [
        "A[recruit, survivor] = phi_j[t] * (f2[t] / 2);",
        "Q[immigrant, immigrant] = immigrants_var;",
        "vector[n_states] K = P * H' / F;  // Kalman gain",
        "x = A * x;",
        "P = A * P * A' + Q;",
    ]:
        assert line in code


def test_the_manual_quotes_the_real_program():
    quoted = re.search(r"(?s)```stan\n(.*?)```", (ROOT / "docs/stan.md").read_text("utf-8"))[1]
    code = runpy.run_path(ROOT / "docs/example/model.py")["model"].stan_code("kalman")
    assert " ".join(quoted.split()) in " ".join(code.split())


def test_a_letter_that_the_user_has_taken_becomes_a_word():
    r, capacity = ps.Param("r", ps.HalfNormal(1)), ps.Param("K", ps.LogNormal(5, 1))
    growth = ps.Normal(ps.N() * (1 + r * (1 - ps.N() / capacity)), 5)
    model = ps.Model(
        ["deer"],
        initial=ps.Normal(100, 10),
        processes=[ps.Dynamics("deer", growth)],
        observations=[ps.Observe("count", ps.Normal(ps.N(), 10))],
    )
    assert "x += gain * v;" in model.stan_code("kalman")


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (299999.9999999999, "300000"),
        (0.1 + 0.2, "0.3"),
        (-1 / 3, "-1.0 / 3"),
        (-1.2039728043259361, "log(0.3)"),
        (0.8472978603872037, "logit(0.7)"),
        (2**0.5, "sqrt(2)"),
        (1 - 2e-15, "0.999999999999998"),
        (0.123456789012, "0.123456789012"),
    ],
)
def test_numbers_are_written_as_they_were_typed(value, text):
    assert as_typed(value).text == text


def test_pedantic_mode_speaks_only_of_the_priors(cmdstan):
    stanc, messages = find_cmdstan().path / "bin" / f"stanc{EXE}", []
    for study, method in CASES:
        command = [stanc, "--warn-pedantic", "--o", os.devnull, FOLDER / f"{study}_{method}.stan"]
        said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        messages += " ".join(said.split()).split("Warning")[1:]
    assert messages and [x for x in messages if not any(kind in x for kind in HARMLESS)] == []
