"""Small models, and runs of their folders in CmdStan's format, made by the embedded engine."""

import json

import numpy as np
import pandas as pd

import popssm as ps
from popssm.engines import Settings, get_engine
from popssm.engines.protocol import SAMPLER_STATS

# Conjugate: 12 of 40 trials succeed, so a Beta(a, b) prior gives Beta(a + 12, b + 28).
p = ps.Param("p", ps.Beta(2, 2))
COIN = ps.Model(
    observations=[ps.Observe("heads", ps.Binomial(ps.Column("tosses"), p))],
    derived=[(p / (1 - p)).named("odds")],
)
TOSSES = ps.Data(
    pd.DataFrame(
        {"year": range(2001, 2005), "heads": [3, 2, 4, 3], "tosses": 10, "wind": [1.5, 0, 2, -1]}
    )
)

slope = ps.Param("slope", ps.Normal(0, 0.2))
survival = ps.inv_logit(ps.Param("level", ps.Normal(0.4, 0.3)) + slope * ps.Column("frost"))
BIRDS = ps.Model(
    ["young", "=adult"],
    sites=["north", "south", "isle"],
    initial={"young": ps.Poisson(200), "=adult": ps.Poisson(300)},
    processes=[
        ps.Survival({("young", "=adult"): survival.named("φ")}),
        ps.Ageing("young", "=adult"),
        ps.Birth({"=adult": ps.Param("f", ps.Gamma(20, rate=30), by="site")}, into="young"),
    ],
    observations=[ps.Observe("count", ps.Normal(ps.N("=adult"), 25))],
    derived=[ps.N().named("total")],
)


def counts(first=290):
    rows = pd.MultiIndex.from_product([range(2001, 2006), BIRDS.sites], names=["year", "site"])
    seen = [first, 310, 300, 305, 290, 315, 300, np.nan, 330, 310, 270, 350, 295, 260, 375]
    frost = pd.DataFrame({"year": range(2001, 2005), "frost": [0.5, -1, 0, 1]})
    return ps.Data(pd.DataFrame({"count": seen}, rows).reset_index(), frost)


def edit(path, *changes):
    """Replace each text with the one after it."""
    code = path.read_text(encoding="utf-8")
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in code
        code = code.replace(old, new, 1)
    path.write_text(code, encoding="utf-8")


def sample(folder, draws=100, seed=1, **changes):
    def read(name):
        return json.loads((folder / name).read_text())

    inits = None if changes.pop("anywhere", False) else [read("inits.json")] * 2
    code = (folder / "model.stan").read_text(encoding="utf-8")
    settings = Settings(2, draws, 150, seed, inits=inits)
    return get_engine("embedded").sample(code, read("data.json") | changes, settings)


def written(draws, folder, digits=6, warmup=0, thin=1, newline="\n"):
    """One file for each chain. Any warm-up is saved, as rows that no reader should keep."""
    columns = {name: draws.stats[own] for name, (own, _) in SAMPLER_STATS.items()}
    for name, x in draws.variables.items():
        for index in np.ndindex(x.shape[:1:-1]):
            label = ".".join([name, *(str(i + 1) for i in index[::-1])])
            columns[label] = x[(..., *index[::-1])]
    folder.mkdir(exist_ok=True)
    paths = []
    for chain, rows in enumerate(np.stack(list(columns.values()), -1)):
        settings = {
            "stan_version_major": 2,
            "model": "model_model",
            "method": "sample (Default)",
            "num_samples": len(rows) * thin - (thin - 1),
            "num_warmup": warmup or 150,
            "save_warmup": "true" if warmup else "false (Default)",
            "thin": thin,
            "algorithm": "hmc (Default)",
            "engine": "nuts (Default)",
            "seed": 1,
            "sig_figs": digits,
        }
        lines = [*(f"# {name} = {x}" for name, x in settings.items()), ",".join(columns)]
        lines += [",".join(["99"] * len(columns))] * -(-warmup // thin)
        lines += ["# Adaptation terminated"]
        lines += [",".join(f"{x:.{digits}g}" for x in row) for row in rows]
        lines += ["# ", "#  Elapsed Time: 0.1 seconds (Warm-up)", "# ", ""]
        paths.append(folder / f"chain-{chain + 1}.csv")
        paths[-1].write_text("\n".join(lines), newline=newline)
    return paths
