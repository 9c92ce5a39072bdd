import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import psutil
import pytest
from analysis.checked import Fatal, mean_model, mean_posterior, series
from records import fit_of
from scipy import stats

import popssm as ps

pytestmark = pytest.mark.filterwarnings("ignore:.*(sample size|R-hat):popssm.PopssmWarning")

Y = np.array([0.5, 1.5, 0.8, 2.1, 1.1])
DATA = ps.Data(y=series(Y))
QUICK = {"engine": "embedded", "chains": 1, "draws": 200, "warmup": 100}
FATAL = Fatal(observations=mean_model().observations)


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield {"executor": executor, **QUICK}


def statuses(fits):
    return fits.table()["status"].to_dict()


def workers():
    """This process's children, but for the trackers that multiprocessing leaves running."""
    children = [x for x in psutil.Process().children() if x.status() != psutil.STATUS_ZOMBIE]
    return {x.pid for x in children if "resource_tracker" not in " ".join(x.cmdline())}


def test_local_processes_lose_nothing_to_a_failed_fit_or_a_dead_worker(tmp_path):
    jobs = {
        "dies": FATAL,
        "good": mean_model(),
        "bad": mean_model(names="z"),
        "last": mean_model(1),
    }
    before = workers()
    with pytest.warns(ps.PopssmWarning, match="2 of 4 fits failed"):
        fits = ps.fit_many(jobs, DATA, workers=2, folder=tmp_path, seed=1, **QUICK)
    assert statuses(fits) == {"dies": "failed", "good": "done", "bad": "failed", "last": "done"}
    assert "worker was lost" in fits.failures["dies"]
    with pytest.raises(KeyError, match="Unknown column 'z'"):
        fits["bad"]
    pd.testing.assert_frame_equal(
        fits["good"].table(), mean_model().fit(DATA, seed=1, **QUICK).table()
    )
    assert len(list(tmp_path.iterdir())) == 2
    assert workers() <= before


def test_a_script_needs_no_main_guard_and_may_call_from_a_thread(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(f"""
import threading, pandas as pd, popssm as ps
print("started", flush=True)
model = ps.Model(observations=[ps.Observe("y", ps.Normal(ps.Param("mu", ps.Normal(0, 5)), 1))])
data = ps.Data(pd.DataFrame({{"year": [1, 2], "y": [1, 2]}}))
thread = threading.Thread(target=lambda: print(len(ps.fit_many([model], data, **{QUICK}))))
thread.start()
thread.join()
""")
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=200)
    assert (run.stdout.split(), run.stderr) == (["started", "1"], "")


def test_a_broken_pool_is_relieved_by_local_processes(capsys):
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.warns(ps.PopssmWarning, match="1 of 2"),
    ):
        fits = ps.fit_many([FATAL, mean_model()], DATA, executor=pool, **QUICK)
    assert statuses(fits) == {0: "failed", 1: "done"}
    assert "executor broke" in capsys.readouterr().err


def test_a_dask_cluster_outlives_a_lost_worker_and_resumes(tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        local_directory=tmp_path / "dask",
        scheduler_kwargs={"allowed_failures": 0, "dashboard": False},
        silence_logs=50,
        **loopback,
    )
    jobs = {"first": mean_model(), "dies": FATAL, "twin": mean_model()}
    with cluster, distributed.Client(cluster) as client:
        options = {"executor": client, "folder": tmp_path / "fits", **QUICK}
        with pytest.warns(ps.PopssmWarning, match="KilledWorker"):
            fits = ps.fit_many(jobs, DATA, **options)
        assert statuses(fits) == {"first": "done", "dies": "failed", "twin": "done"}
        assert not fits["first"].table().equals(fits["twin"].table())
        again = ps.fit_many(jobs | {"dies": mean_model(1)}, DATA, **options)
    assert statuses(again) == {"first": "reused", "dies": "done", "twin": "reused"}


def test_a_rerun_reuses_only_the_same_request(tmp_path, threads):
    def run(model=None, data=DATA, **options):
        jobs = {"../a/b": model or mean_model()}
        return ps.fit_many(jobs, data, folder=tmp_path / "my fits", **threads | options)

    first, again = run(), run(progress=False)
    assert (statuses(first), statuses(again)) == ({"../a/b": "done"}, {"../a/b": "reused"})
    pd.testing.assert_frame_equal(first.summary(), again.summary())
    for change in [
        {"model": mean_model(4.999)},
        {"data": ps.Data(y=series(Y + 1e-9))},
        {"data": DATA.replace(end=2010)},
        {"seed": 1},
        {"seed": 2},
        {"adapt_delta": 0.9},
    ]:
        assert statuses(run(**change)) == {"../a/b": "done"}
    assert [x.name for x in tmp_path.iterdir()] == ["my fits"]


def test_damaged_and_misplaced_files_are_made_again(tmp_path, threads):
    jobs = {"a": mean_model(), "b": mean_model(1), "c": mean_model(2)}
    ps.fit_many(jobs, DATA, folder=tmp_path, **threads)
    a, b, c = sorted(tmp_path.iterdir())
    a.write_bytes(a.read_bytes()[:3000])
    b.write_bytes(c.read_bytes())
    again = ps.fit_many(jobs, DATA, folder=tmp_path, **threads)
    assert statuses(again) == {"a": "done", "b": "done", "c": "reused"}


def test_an_interrupted_run_keeps_what_it_finished(tmp_path, monkeypatch):
    def save_once(fit, path, save=ps.Fit.save):
        if any(tmp_path.iterdir()):
            raise KeyboardInterrupt
        save(fit, path)

    with ThreadPoolExecutor(1) as executor:
        options = {"executor": executor, "folder": tmp_path, **QUICK}
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(ps.Fit, "save", save_once)
            ps.fit_many(mean_model(), [DATA] * 3, **options)
        again = ps.fit_many(mean_model(), [DATA] * 3, **options)
    assert statuses(again) == {0: "reused", 1: "done", 2: "done"}


def test_an_executor_that_is_shut_down_is_reported(threads):
    threads["executor"].shutdown()
    with pytest.warns(ps.PopssmWarning, match="1 of 1 fits failed.*after shutdown"):
        assert ps.fit_many(mean_model(), DATA, **threads).summary().empty


def test_a_full_disk_loses_no_fit(tmp_path, threads, monkeypatch):
    def full(fit, path):
        raise OSError("No space left on device")

    monkeypatch.setattr(ps.Fit, "save", full)
    with pytest.warns(ps.PopssmWarning, match="could not be saved.*No space"):
        assert len(ps.fit_many(mean_model(), [DATA] * 2, folder=tmp_path, **threads)) == 2


def test_models_data_and_options_combine(threads):
    other = ps.Data(y=series(Y + 10))
    grid = ps.fit_many({"a": mean_model(), "b": mean_model(1)}, {1: DATA, 2: other}, **threads)
    summary = grid.summary()
    assert summary["fit"].tolist() == [("a", 1), ("a", 2), ("b", 1), ("b", 2)]
    exact = np.array([mean_posterior(y, sd) for sd in (5, 1) for y in (Y, Y + 10)])
    error = np.sqrt(exact[:, 1] / summary["ess_bulk"])
    assert (abs(summary["mean"] - exact[:, 0]) < 4 * error).all()
    assert len(grid.plot().axes[0].get_yticklabels()) == 4
    assert repr(grid.section()) == "<Section 'Fits': table, figure>"
    jobs = [
        (mean_model(), other),
        (mean_model(), {"draws": 50}),
        (mean_model(), other, {"chains": 2}),
    ]
    fits = ps.fit_many(jobs, DATA, **threads)
    found = [(fit.data is other, len(fit.table())) for fit in fits.values()]
    assert found == [(True, 200), (False, 50), (True, 400)]


def test_maximum_likelihood_fits_resume_and_compare(tmp_path, threads):
    options = {"method": "maximize", "engine": "embedded", "executor": threads["executor"]}
    first, again = (ps.fit_many([mean_model()], DATA, folder=tmp_path, **options) for _ in "12")
    assert statuses(again) == {0: "reused"}
    pd.testing.assert_frame_equal(first.summary(), again.summary())
    assert again.summary()["estimate"].item() == pytest.approx(Y.mean())
    aic = 2 - 2 * stats.norm.logpdf(Y, Y.mean()).sum()
    assert ps.compare(again).table()["aic"].item() == pytest.approx(aic)


def test_mistakes_are_explained_before_any_work(tmp_path, threads):
    model, file = mean_model(), tmp_path / "file"
    file.touch()
    for args, options, message in [
        (({}, DATA), {}, "nothing to fit"),
        (([model],), {}, "needs its data"),
        ((["model"], DATA), {}, "must be a Model"),
        ((model, "counts.csv"), {}, "not a str"),
        (([(model, DATA)], [DATA]), {}, "only once"),
        ((model, DATA), {"method": "maximise"}, "Did you mean 'maximize'"),
        ((model, DATA), {"workers": 0}, "at least 1"),
        ((model, DATA), {"workers": 2, **threads}, "omit it"),
        ((model, DATA), {"executor": "dask"}, "takes a concurrent.futures.Executor"),
        ((model, DATA), {"folder": file}, "cannot be used as a folder"),
        ((model, DATA), {"folder": tmp_path, "seed": object()}, "whether they have changed"),
    ]:
        with pytest.raises(ps.PopssmError, match=message):
            ps.fit_many(*args, **options)


class Exact(ps.Model):
    """Draws from the known posterior, with its spread multiplied and its mean moved on request."""

    def fit(self, data, *, seed, progress, spread=1.0, shift=0.0, fails=False):
        y = data._series("y").values[:, 0]
        if fails and y.mean() > 0:
            raise ps.EngineError("It would not start.")
        mean, variance = mean_posterior(y)
        draws = np.random.default_rng(seed).normal(shift, spread, (400, 1, 1, 1))
        values = {"mu": mean + np.sqrt(variance) * draws}
        return fit_of(self, self._problem(data), values, {}, chains=1, method="particle")


def calibrated(threads, **options):
    model = Exact(observations=mean_model().observations)
    return ps.calibrate(model, DATA, executor=threads["executor"], **{"seed": 1} | options)


def test_calibration_passes_an_exact_posterior_and_catches_wrong_ones(threads):
    row = calibrated(threads, simulations=60).table().loc["mu"]
    assert min(row["p_coverage"], row["p_ranks"]) > 0.001
    assert row["width"] == pytest.approx(2 * 1.645 * mean_posterior(Y)[1] ** 0.5, rel=0.03)
    narrow = calibrated(threads, simulations=60, spread=0.4)
    assert narrow.flagged().loc["mu", "coverage"] < 0.75
    assert len(narrow.plot().axes) == 1
    assert calibrated(threads, simulations=60, shift=1).flagged().loc["mu", "p_ranks"] < 0.001


def test_a_fixed_truth_gives_the_bias_and_precision_of_a_design(threads):
    found = calibrated(threads, simulations=40, params={"mu": 100})
    variance = mean_posterior(Y)[1]
    error = 4 * variance * np.sqrt(len(Y) / 40)
    assert found.table().loc["mu", "bias"] == pytest.approx(-100 * variance / 25, abs=error)
    assert "p_ranks" not in found.table()
    assert "from 40 simulated data sets" in found.section()._repr_html_()
    assert found.plot().axes[0].get_title("left") == "mu"


def test_calibration_resumes_extends_and_reports_failures(tmp_path, threads):
    first = calibrated(threads, simulations=4, folder=tmp_path)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    longer = calibrated(threads, simulations=6, folder=tmp_path)
    assert {path: path.stat().st_mtime_ns for path in written} == written
    pd.testing.assert_frame_equal(longer.runs[:4], first.runs)
    for change in ({"seed": 2}, {"params": {"mu": 1}}, {"params": {"mu": 2}}, {"interval": 0.5}):
        other = calibrated(threads, simulations=1, folder=tmp_path, **change)
        assert other.runs["lower"][0] != first.runs["lower"][0]
    with pytest.warns(ps.PopssmWarning, match="would not start"):
        partly = calibrated(threads, simulations=16, fails=True)
    assert 0 < len(partly.failures) == 16 - len(partly.runs)


def test_calibration_runs_real_fits(threads):
    found = ps.calibrate(mean_model(), DATA, simulations=3, seed=1, **threads)
    assert (abs(found.runs["mean"] - found.runs["truth"]) < 4 * found.runs["sd"]).all()
    with pytest.raises(ps.ModelError, match="Unknown parameter"):
        ps.calibrate(mean_model(), DATA, params={"nu": 1}, **threads)
