"""A model that follows covariates is in all else the model that it wraps."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import stoichjax as sj
from stoichjax.fitting.fit import objective_for
from stoichjax.models.base import events_of, noise_of, switches_of
from stoichjax.models.covariates import SERIES, with_covariates

RISING = [([0.0, 2.0], [1.0, 3.0])]


class Seasonal(sj.Model):
    states = {"x": 1.0}
    r: float = 1.0
    spread: float = 0.3

    def rhs(self, t, state):
        return ((self.r + jnp.sin(2 * jnp.pi * t)) * state[0],)

    def forcing_period(self):
        return 1.0

    def noise(self):
        return {"x": self.spread}

    def doubling_time(self, t):
        return np.log(2) / self.r

    @property
    def variance(self):
        return self.spread**2


@pytest.mark.parametrize("model", sj.catalogue().values(), ids=sj.catalogue())
def test_all_that_a_model_declares_survives(model):
    name = next(iter(model.parameters))
    wrapped, state = with_covariates(model, {name: RISING}), (0.4,) * len(model.states)
    for key in sj.Model.__annotations__:
        assert getattr(wrapped, key) == getattr(model, key), key
    assert switches_of(wrapped) == switches_of(model)
    assert wrapped.invariants(state) == model.invariants(state) and wrapped.domain(state) == model.domain(state)
    assert wrapped.reductions(state).keys() == model.reductions(state).keys()


def test_methods_that_the_wrapper_has_never_heard_of_survive():
    wrapped = pickle.loads(pickle.dumps(with_covariates(Seasonal(), {"r": RISING}).replace(spread=0.5)))
    assert (wrapped.forcing_period(), wrapped.noise(), wrapped.variance) == (1, {"x": 0.5}, 0.25)
    assert wrapped.doubling_time(1.0) == pytest.approx(np.log(2) / 2)


@pytest.mark.filterwarnings("ignore:.*deterministic part")
def test_a_covariate_does_not_have_the_models_period():
    with pytest.raises(sj.InputError, match="do not repeat"):
        sj.limit_cycle(with_covariates(Seasonal(), {"r": RISING}))


def test_a_class_may_use_the_name_of_a_hook_for_its_own_ends():
    class Older(Seasonal):
        noise: float = 1.0

        def events(self, t):
            return t

    wrapped = with_covariates(Older(), {"r": RISING})
    assert not noise_of(wrapped) and not events_of(wrapped)


def test_switches_classes_and_reductions_stay_in_use():
    lemming, state = sj.model("lemming", minimum="su"), (500.0, 0.5)
    wrapped = with_covariates(lemming, {"b": RISING * 2}).replace(**{SERIES: 1})
    fields = {"y_persists": np.array([True, False]), "index_min": np.array([0.5, 2])}
    assert wrapped.classify(fields)["region"].tolist() == [2, 1]
    smooth = wrapped.replace(minimum="smooth", P=0.2)
    assert (wrapped.minimum, smooth.minimum, smooth.parameters[SERIES]) == ("su", "smooth", 1)
    expected = lemming.replace(minimum="smooth", P=0.2, b=2).rhs(1.0, state)
    np.testing.assert_allclose(jax.jit(lambda model: model.rhs(1.0, state))(smooth), expected, rtol=1e-5)
    (reduced,) = with_covariates(sj.model("abiotic-inflow"), {"d": RISING}).reductions((1.0, 1.0)).values()
    early, late = (reduced.model.rhs(t, (1.0,))[0] for t in (0.0, 2.0))
    assert early - late == pytest.approx(2)


@pytest.mark.slow
def test_a_fitted_model_keeps_its_noise():
    table = pd.DataFrame({"day": [0, 2], "x": [1, 50], "r": [1, 3]})
    how = {"model": Seasonal(), "data": table, "time": "day", "observe": {"x": "x"}, "free": "x0"}
    with pytest.warns(sj.StoichWarning, match="deterministic part"):
        model = objective_for(how | {"columns": {"r": "r"}}).model
        with pytest.warns(sj.StoichWarning, match="noise keeps to spread = 0.3"):
            objective_for(how | {"columns": {"spread": "r"}})
    logs = np.log(sj.simulate(model, times=[2], members=1024, seed=1).x)
    assert (float(logs.mean()), float(logs.var())) == pytest.approx((4 - 0.09, 0.18), abs=0.04)
