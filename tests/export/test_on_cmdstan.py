"""A study's folder on the official CmdStan, with none of popssm's engines in between.

Its data are simulated, so that the test needs no download. benchmarks/exported.py uses real ones.
"""

import os
import re
import subprocess
import sys

from export.runs import edit

import popssm as ps
from benchmarks.exported import LIMIT, gaps
from case_studies.lapwing import study
from case_studies.lapwing.model import model


def test_a_study_agrees_with_its_fit_from_python_and_from_the_command_line(cmdstan, tmp_path):
    import cmdstanpy

    data, folder = study.simulated_data(1), tmp_path / "stan"
    model.export(data, folder)
    own = model.fit(data, engine="embedded", seed=1)

    edit(folder / "settings.json", '"chains": 4', '"chains": 1')
    subprocess.run([sys.executable, folder / "run.py"], check=True, cwd=tmp_path)
    assert ps.from_stan(folder, folder / "output").posterior["N"].shape[:2] == (1, 2000)

    program = cmdstanpy.CmdStanModel(stan_file=folder / "model.stan")
    run = program.sample(str(folder / "data.json"), inits=str(folder / "inits.json"), seed=1)
    fit = ps.from_stan(folder, run)
    assert run.stan_variable("N").shape == (4000, *own.posterior["N"].shape[2:])
    assert max(gaps(own, fit).values()) < LIMIT
    assert fit.accuracy.status == "checked" and not fit.details["cautions"]

    commands = re.findall(r"```sh\n(.*?)```", (folder / "README.md").read_text(), re.DOTALL)[1]
    for earlier in (folder / "output").iterdir():
        earlier.unlink()
    environment = os.environ | {"CMDSTAN": cmdstanpy.cmdstan_path()}
    subprocess.run(["sh", "-ec", commands], check=True, cwd=folder, env=environment)
    assert max(gaps(own, ps.from_stan(folder, folder / "output")).values()) < LIMIT
