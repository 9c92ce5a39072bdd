"""The slopes and noise of a step, against finite differences and the exact simulator."""

import numpy as np
import pytest
from kalman.populations import SITES, birds, colonies, deer

import popssm as ps
from popssm.numeric.kalman.matrices import StateLayout
from popssm.numeric.priors import draw_unknowns
from popssm.numeric.scope import Frame, Scope
from popssm.numeric.simulate import census
from popssm.steps.linear import gaussian_form

size = ps.N("adult")
TANGLED = [
    ps.sqrt(size) * ps.log1p(size) + size ** (1 + size / 1e4) / ps.exp(size / 500),
    100 * ps.inv_logit(size / 300) + 20 * ps.logit(size / 1e3) + ps.minimum(size, ps.N("young")),
    ps.log(size.total()) * size["east"] * ps.N("young") / ps.N().total(),
    size / [size["south"], 300, ps.N("young").total()] * 100,
]
MODELS = {
    "birds": birds(),
    "birds at sites": birds(SITES),
    "deer": deer(),
    "fixed movement": colonies(crowding=False),
    "fixed pooled movement": colonies(pooled=True, crowding=False),
    "crowded movement": colonies(),
    "crowded pooled movement": colonies(pooled=True),
    "moving probabilities": birds(
        SITES,
        processes=[ps.Movement(..., probabilities=(size / size.total()).destination / 2)],
    ),
}


class OneStep:
    """A step from a state drawn at random."""

    def __init__(self, model, independent=False):
        self.rng, self.form = (
            np.random.default_rng(1),
            gaussian_form(model._cycle, independent=independent),
        )
        frame = Frame(model._cycle, np.arange(2), 0, 1, {})
        self.whole = Scope(frame, draw_unknowns(frame, self.rng, 1))
        self.layout = StateLayout(self.form, 1, frame.n_sites)
        self.state = self.layout.vector(list(census(self.whole.at(0), None, self.rng, 1).values()))
        self.scope = self.whole.at(0, self.layout.states(self.state))

    def mean(self, state):
        scope = self.whole.at(0, self.layout.states(state))
        return self.layout.vector([scope(x) for x in self.form.step.mean.values()])[0]

    def noise(self):
        root = self.layout.noise_root(self.scope, self.form.step)[0]
        return root @ root.swapaxes(-1, -2)

    def assert_moments(self, states, mean, covariance):
        n = len(next(iter(states.values())))
        draws = StateLayout(self.form, n, self.layout.sites).vector(list(states.values()))
        products = (draws - mean)[..., None] * (draws - mean)[..., None, :]
        for sample, expected in [(draws, mean), (products, covariance)]:
            assert (np.abs(sample.mean(0) - expected) <= 4.5 * sample.std(0) / n**0.5 + 1e-9).all()


@pytest.mark.parametrize(
    "model",
    [*MODELS.values(), *(birds(SITES, processes=[ps.Immigration("young", x)]) for x in TANGLED)],
)
def test_slopes_are_finite_differences(model):
    step = OneStep(model)
    slopes = step.layout.matrix(step.scope, list(step.form.step.slopes.values()), step.form.slots)
    for j, nudge in enumerate(1e-3 * np.eye(step.state.shape[-1])):
        difference = (step.mean(step.state + nudge) - step.mean(step.state - nudge)) / 2e-3
        assert slopes[0, :, :, j] == pytest.approx(difference, abs=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_mean_and_noise_are_those_of_the_exact_model(name):
    step, n = OneStep(MODELS[name]), 20_000
    now = {slot: x.repeat(n, 0) for slot, x in step.layout.states(step.state).items()}
    after, mean, noise = (
        census(step.whole.at(0), now, step.rng, len(next(iter(now.values())))),
        step.mean(step.state),
        step.noise(),
    )
    if name == "deer":
        # The exact model rounds the hinds' share of the fixed harvest, which moves under half an
        # animal between the sexes; the calves, born afterwards, see a little of that.
        drawn = np.hstack([x[:, 0, 0] for x in after.values()])
        error = 4.5 * np.sqrt(np.diag(noise[0]) / n)
        assert (np.abs(drawn.mean(0) - mean[0]) <= error + 0.5).all()
        mean = drawn.mean(0)
    step.assert_moments(after, mean, noise)


def test_initial_moments_include_points_and_lags():
    step = OneStep(deer())
    scope, start = step.whole.at(0), step.form.start
    root = step.layout.noise_root(scope, start)[0]
    mean = step.layout.vector([scope(x) for x in start.mean.values()])[0]
    step.assert_moments(
        census(step.whole.at(0), None, step.rng, 20_000), mean, root @ root.swapaxes(-1, -2)
    )


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_covariance_as_expressions_is_the_same(name, independent):
    step, full = OneStep(MODELS[name], independent), OneStep(MODELS[name]).noise()
    slots, expected = step.form.slots, full * np.eye(full.shape[-1]) if independent else full
    rows = [{b: step.form.step.covariance(a, b) for b in slots} for a in slots]
    assert step.layout.matrix(step.scope, rows, slots)[0] == pytest.approx(expected, abs=1e-9)
    assert step.noise() == pytest.approx(expected, abs=1e-9)


def test_sites_are_joint_only_if_they_interact():
    assert not gaussian_form(deer(SITES)._cycle).joint
    assert gaussian_form(colonies()._cycle).joint
    assert gaussian_form(birds(SITES, ps.Poisson(ps.N().total()))._cycle).joint


def test_only_density_dependence_needs_the_extended_filter():
    assert gaussian_form(colonies(crowding=False)._cycle).linear
    assert not gaussian_form(colonies()._cycle).linear


def test_stages_that_no_survey_depends_on_are_pruned():
    model = deer().replace(observations=[ps.Observe("count", ps.Poisson(ps.N("stag")))])
    assert len(gaussian_form(model._cycle, pruned=True).slots) == 4
    processes = [p for p in model.processes if getattr(p, "number", None) is None]
    hinds = model.replace(
        processes=processes, observations=[ps.Observe("n", ps.Poisson(ps.N("hind")))]
    )
    slots = gaussian_form(hinds._cycle, pruned=True).slots
    assert [slot.label for slot in slots] == ["calf", "hind", "hind_lag1"]


def test_marked_animals_that_depend_on_abundance_are_refused():
    rings = ps.Recaptures("rings", survival=1 / (1 + ps.N() / 1000), detection=0.5)
    with pytest.raises(ps.ModelError, match=r"'rings' depends on abundance.*method=\"latent\""):
        birds(observations=[rings]).stan_code("kalman")
