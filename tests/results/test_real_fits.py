import numpy as np
import pytest
from results.prior_fits import birds, oddly_named

import popssm as ps

pytestmark = pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")


@pytest.mark.parametrize(
    ("build", "method"), [(birds, "kalman"), (birds, "latent"), (oddly_named, "latent")]
)
def test_a_stan_fit_is_whole_after_loading(build, method, tmp_path):
    model, data = build()
    fit = model.fit(data, method=method, engine="embedded", chains=1, draws=40, warmup=60, seed=1)
    fit.save(tmp_path / "fit.nc")
    back = ps.load(tmp_path / "fit.nc")
    assert back.posterior.identical(fit.posterior) and back.details == fit.details
    assert back.stan_code == model.stan_code(method)
    assert np.isfinite(back.summary()["mean"]).all()
    for log_lik in back.to_arviz().log_likelihood.data_vars.values():
        assert np.isfinite(log_lik).all()
    if method == "kalman":
        assert back.states(kind="filtered").equals(fit.states(kind="filtered"))
        assert back.innovations().groupby("survey").size().to_dict() == {"count": 5, "chicks": 4}
