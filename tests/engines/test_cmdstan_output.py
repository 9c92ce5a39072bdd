"""Output recorded from CmdStan running tiny.stan, read without CmdStan."""

import json
from pathlib import Path

import numpy as np
import pytest
from engines.tiny import LABELS

from popssm import EngineError
from popssm.engines import cmdstan_output
from popssm.engines.cmdstan_output import complaints, generation_failures, read_draws, read_table

RECORDED = Path(__file__).with_name("recorded")
DIAG = (RECORDED / "diag.csv").read_bytes()
VARIANCES = [0.711882, 2.47891, 0.202562, 0.355996, 0.192235]


@pytest.fixture
def csv(tmp_path):
    def write(content):
        (tmp_path / "model.csv").write_bytes(content)
        return tmp_path / "model.csv"

    return write


@pytest.mark.parametrize("newline", [b"\n", b"\r\n"])
@pytest.mark.parametrize("block", [1, 2**22])
def test_recorded_draws(csv, newline, block, monkeypatch):
    monkeypatch.setattr(cmdstan_output, "_BLOCK_BYTES", block)
    second = csv(DIAG.replace(b"2.7972942410459325", b"9").replace(b"\n", newline))
    draws = read_draws([RECORDED / "diag.csv", second], draws=3, dense=False)
    assert list(draws.variables) == ["x", "rate", "share", "echo", "noise"]
    assert draws.variables["x"][1, 2].tolist() == [0.97057382924043589, -1.6815836762625518]
    assert draws.variables["rate"][:, 0].tolist() == [2.7972942410459325, 9]
    assert np.array_equal(draws.variables["echo"], [[LABELS] * 3] * 2)
    assert draws.stats["n_steps"].tolist() == [[15, 7, 7]] * 2
    assert draws.stats["lp"][0, 1] == -11.982510988879215
    assert draws.inv_metric.tolist() == [VARIANCES] * 2


def test_recorded_dense_metric():
    (metric,) = read_draws([RECORDED / "dense.csv"], draws=3, dense=True).inv_metric
    assert np.diag(metric).tolist() == VARIANCES
    assert metric[0, 1] == metric[1, 0] == 1.06583


def test_the_metric_file_is_preferred_to_the_rounded_comment(csv):
    path = csv(DIAG)
    path.with_name("model_metric.json").write_text(json.dumps({"inv_metric": [1 / 3] * 5}))
    assert read_draws([path], draws=3, dense=False).inv_metric.tolist() == [[1 / 3] * 5]


def test_every_double_comes_back_exactly(csv):
    anything = np.random.default_rng(1).integers(2**64, size=500, dtype=np.uint64).view(float)
    edges = ["inf", "-inf", "nan", "-nan", "4.9406564584124654e-324", "1e+308", "0"]
    texts = [f"{value:.17g}" for value in anything] + edges
    header = ",".join(f"x.{i + 1}" for i in range(len(texts)))
    _, values, _ = read_table(csv(f"{header}\n{','.join(texts)}\n".encode()))
    assert np.array_equal(values, [[float(text) for text in texts]], equal_nan=True)


def test_output_of_the_fixed_parameter_sampler(csv):
    draws = read_draws([csv(b"lp__,accept_stat__,y\n0,0,1.5\n0,0,2\n")], draws=2, dense=False)
    assert draws.variables["y"].tolist() == [[1.5, 2]]
    assert draws.stats["diverging"].tolist() == [[False, False]]
    assert draws.inv_metric.shape == (1, 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DIAG[: DIAG.index(b"-11.8425")], "2 of 3 draws"),
        (DIAG[: DIAG.index(b"0.97057")], "damaged"),
        (DIAG[: DIAG.index(b"2963624214")], "damaged"),  # within the last number
        (DIAG.replace(b"2.7972942410459325", b"?"), "damaged"),
        (b"", "0 of 3 draws"),
    ],
    ids=["between rows", "within a row", "within a number", "not a number", "empty"],
)
def test_damaged_output_is_refused(csv, content, message):
    with pytest.raises(EngineError, match=message):
        read_draws([csv(content)], draws=3, dense=False)


def test_recorded_console():
    console = (RECORDED / "console.txt").read_text()
    said = complaints(console)
    assert said.count("x is too high") == 1
    assert not any(routine in said for routine in ["Iteration", "Default", "sporadically"])
    assert generation_failures(console) == []
    failure = "Exception: normal_rng: Scale parameter is -1"
    assert generation_failures(f"{console}{failure}\n") == [failure]
