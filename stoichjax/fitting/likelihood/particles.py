"""A bootstrap particle filter, which checks the cubature filter's likelihood and assumes no normal distribution.

Its particles move as the members of `simulate` do.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from stoichjax.fitting.likelihood import cubature, error_models
from stoichjax.fitting.likelihood.cubature import Filtering, Ticks
from stoichjax.fitting.likelihood.filtered import Filtered
from stoichjax.fitting.likelihood.trajectories import Accuracy, inputs_in
from stoichjax.models.base import Model
from stoichjax.models.structure import signed_states
from stoichjax.solve.coordinates import RUN_OUT
from stoichjax.solve.engines import Engine
from stoichjax.solve.options import Settings
from stoichjax.solve.stepper import brownian, loop
from stoichjax.solve.stepper.splitting import Noise, Walker

_REPLICATES, _FEWEST, _MOST = 8, 250, 16_000  # independent filters, and the particles of each
_WORK = 1e7  # steps of all particles, from which no larger filter is tried
_FINER = 3  # steps for each of the cubature filter's, which has as many nodes
_WANTED_ERROR, _ROUGH_ERROR, _USELESS_ERROR = 0.2, 0.5, 1.5
_MATTERS = 2.0  # in log-likelihood: 4 in AIC, or the reach of a 95% profile interval
_RTOL = 1e-5


class ParticleCheck(NamedTuple):
    """The log-likelihood at the estimates by a particle filter, and by how much it exceeds the fit's own."""

    log_likelihood: float
    standard_error: float
    particles: int  # in each of its independent runs
    difference: float

    @property
    def agrees(self) -> bool:
        return not self.caveats

    @property
    def caveats(self) -> list[str]:
        if not self.standard_error < _USELESS_ERROR:
            return [
                f"The particle filter cannot check the likelihood: with {self.particles:,} particles it gives "
                f"{self.log_likelihood:.1f} ± {self.standard_error:.1f}, which is probably too low. The series may be "
                "too long, or the measurements too precise or too far from their forecasts."
            ]
        if abs(self.difference) > max(_MATTERS, 3 * self.standard_error):
            return [
                f"The particle filter's log-likelihood, {self.log_likelihood:.1f} ± {self.standard_error:.1f}, differs "
                f"from the fit's by {self.difference:+.1f}. The hidden states are far from lognormal, so the estimates "
                "and intervals are rough, and AIC should not decide by less than twice that."
            ]
        return []


def check(objective: Filtered, u: np.ndarray, accuracy: Accuracy, log_likelihood: float) -> ParticleCheck:
    """With more particles until the standard error is small, or the work too great."""
    ticks, rng = (
        objective.timed(objective.samples, objective.data.first_time),
        np.random.default_rng(objective.spec.seed),
    )
    affordable = min(_MOST, int(_WORK / (_REPLICATES * _FINER * ticks.parts.sum())))
    count = _FEWEST
    while True:
        value, error = estimate(objective, u, accuracy, count, rng)
        if _ROUGH_ERROR < error < 2 * _USELESS_ERROR and count <= affordable < 2 * count:
            value, error = estimate(objective, u, accuracy, count := 2 * count, rng)  # one more try may be enough
        if error <= _WANTED_ERROR or 2 * count > affordable:
            return ParticleCheck(value, error, count, value - log_likelihood)
        count = int(min(affordable, count * max(2, 1.5 * (error / _WANTED_ERROR) ** 2)))


def estimate(objective: Filtered, u: np.ndarray, accuracy: Accuracy, count: int, rng: Any) -> tuple[float, float]:
    """The log-likelihood, from each series' mean likelihood over the replicates, and its jackknife standard error."""
    ticks, rows = objective.timed(objective.samples, objective.data.first_time), objective.layout.filled(u)
    loosened = max(1.0, _RTOL / accuracy.rtol)
    accuracy = Accuracy(accuracy.rtol * loosened, accuracy.atol * loosened, accuracy.steps)
    settings = accuracy.applied_to(objective.settings, objective.wanted.stops + int(ticks.parts.max()), 1)
    with np.errstate(all="ignore"):
        runs = np.array(
            [
                _of_series(objective, settings, row, t, Ticks(*(field[s] for field in ticks)), count, rng)
                for s, (row, t) in enumerate(zip(rows, objective.data.first_time))
            ]
        )
        without = logsumexp(np.where(np.eye(_REPLICATES, dtype=bool), -np.inf, runs[:, None]), axis=2)
        error = math.sqrt((_REPLICATES - 1) * without.var(axis=1).sum())
    return float((logsumexp(runs, axis=1) - math.log(_REPLICATES)).sum()), error if error == error else math.inf


def _of_series(
    objective: Filtered, settings: Settings, row: np.ndarray, t: float, ticks: Ticks, count: int, rng: Any
) -> np.ndarray:
    """The log-likelihood of one series in each replicate. A particle that leaves the domain has no weight."""
    model, filtering, size = objective.model, objective.filtering, _REPLICATES * count
    mean, covariance, _ = jax.device_get(cubature.first_belief(*inputs_in(model, row)[:2], objective.lead))
    z = mean + np.sqrt(np.diag(covariance)) * rng.standard_normal((size, len(mean)))
    total, members, shift = np.zeros(_REPLICATES), np.arange(size, dtype=np.uint32), np.arange(_REPLICATES)[:, None]
    for end, parts, asked, *measured in zip(*ticks):
        if not asked.any():
            continue
        span = np.array([t, end, (end - t) / (_FINER * parts) if parts else 1.0])
        shared = filtering, row, span, rng.integers(2**32, dtype=np.uint32)
        z, links = Engine().map(moved, model, settings, z, members, shared=shared)
        logs: np.ndarray = np.zeros(size)
        for v in np.flatnonzero(asked):
            value, side, spread = (np.asarray(field[v]) for field in measured)
            sigma = row[filtering.sigmas[v]] * spread
            logs -= error_models.cost(filtering.wanted.errors[v], value, side, links[:, v], sigma)
        logs = np.where(np.isnan(logs), -np.inf, logs).reshape(_REPLICATES, count)
        top = logs.max(axis=1, keepdims=True)
        sums = np.cumsum(np.where(np.isfinite(top), np.exp(logs - top), 1.0), axis=1)
        total, t = total + (top + np.log(sums[:, -1:] / count))[:, 0], end
        # Systematic resampling, of all replicates at once
        places = (np.arange(count) + rng.random((_REPLICATES, 1))) / count + shift
        z = z[np.minimum(np.searchsorted((sums / sums[:, -1:] + shift).ravel(), places.ravel(), "right"), size - 1)]
    return total


def moved(
    model: Model, settings: Settings, filtering: Filtering, row: Any, span: Any, seed: Any, z: Any, member: Any
) -> Any:
    """One particle at the end of a span (its beginning, its end and the step of the noise), and its links there."""
    model, _, factors = inputs_in(model, row)
    sigmas = {i: s for i, s in enumerate(cubature.sigmas_of(model)) if not (isinstance(s, float) and s == 0)}
    at, logged = cubature.to_solver(model, settings, tuple(z))
    noise = Noise(sigmas, brownian.Key(seed, member), span[0], span[2], 0, False)
    walker = Walker(model, settings, logged, noise, {})
    first = loop.begin(model, at, logged, jnp.where(jnp.isfinite(z).all(), loop.ARRIVED, loop.STUCK), span[0])
    last = walker.on_to(walker.begin(first), span[1]).integrator
    z = jnp.maximum(cubature.from_solver(model, last.z, logged), np.where(signed_states(model), -np.inf, RUN_OUT))
    z *= jnp.where(last.phase == loop.ARRIVED, 1, jnp.nan)
    return z, jnp.stack(cubature.links_at(model, filtering.wanted, factors, span[1], z))
