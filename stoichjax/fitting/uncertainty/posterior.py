"""Posterior sampling with BlackJAX's NUTS."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy import stats

from stoichjax.errors import InputError, NoAnswerError, StoichWarning, unknown
from stoichjax.fitting.design.layout import Layout
from stoichjax.fitting.likelihood.objective import Objective
from stoichjax.fitting.likelihood.trajectories import Accuracy
from stoichjax.fitting.search.optimum import Optimum
from stoichjax.models.distributions import Distribution, parse_distribution

_ROUND = 25  # iterations of one compiled call
_RTOL = 1e-7  # the solver's error only has to be small beside the sampler's
_TAILS, _ENOUGH_DRAWS = (0.05, 0.95), 100  # for each chain, as Vehtari et al. (2021) advise


def require_blackjax() -> Any:
    try:
        import blackjax
    except ImportError:
        raise InputError("Posterior sampling needs BlackJAX. Install it: pip install 'stoichjax[bayes]'.") from None
    return blackjax


def priors_for(layout: Layout, given: Mapping[str, Any] | None) -> tuple[list[Distribution], list[str]]:
    """A prior for each unknown, and which are defaults. One for K holds for K[low] unless that has its own."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"priors must map names to text such as 'normal(1, 0.5)', but is {given!r}.")
    parsed = {name: parse_distribution(name, text, "prior") for name, text in (given or {}).items()}
    families = [layout.inputs[k] for k in layout.slots[layout.slot_of]]
    for name in parsed.keys() - {*layout.names, *families}:
        raise unknown("fitted name", name, layout.names)
    priors, defaulted = [], []
    for name, family, guess, scale, low, high in zip(
        layout.names, families, layout.guess, layout.scale, *layout.bounds
    ):
        prior = parsed.get(name) or parsed.get(family)
        if prior is None:
            sd = 10 if family.endswith(".factor") else 2  # a unit factor's first guess of 1 says little
            prior = (
                Distribution("normal", (guess, 20 * scale)) if scale else Distribution("lognormal", (np.log(guess), sd))
            )
            defaulted.append(f"{name} ~ {prior}")
        if prior.support[0] >= high or prior.support[1] <= low:
            raise InputError(f"The prior of {name}, {prior}, lies outside its bounds, {low:g} to {high:g}.")
        priors.append(prior)
    return priors, defaulted


class _Unbounded:
    """Coordinates in which every real number is allowed, so that the sampler never meets a wall."""

    def __init__(self, layout: Layout, priors: list[Distribution]) -> None:
        support = np.array([prior.support for prior in priors]).T
        low, high = np.maximum(layout.bounds[0], support[0]), np.minimum(layout.bounds[1], support[1])
        self.below, self.above = np.isfinite(low), np.isfinite(high)
        self.low, self.high = np.where(self.below, low, 0.0), np.where(self.above, high, 0.0)
        self.scale = np.where(layout.scale > 0, layout.scale, 1.0)

    def values(self, w: Any) -> Any:
        grown = jnp.exp(jnp.where(self.below ^ self.above, w, 0.0))
        one_sided = jnp.where(self.below, self.low + grown, jnp.where(self.above, self.high - grown, self.scale * w))
        return jnp.where(self.below & self.above, self.low + (self.high - self.low) * jax.nn.sigmoid(w), one_sided)

    def values_and_stretch(self, w: Any) -> Any:
        return jax.jvp(self.values, (w,), (jnp.ones_like(w),))

    def coordinates(self, values: np.ndarray, margin: np.ndarray) -> np.ndarray:
        """The coordinates of `values`, moved at least `margin` inside the bounds."""
        margin = np.where(self.below & self.above, np.minimum(margin, (self.high - self.low) / 20), margin)
        up, down = np.maximum(values - self.low, margin), np.maximum(self.high - values, margin)
        logs = np.log(np.where(self.below, up, 1.0)) + np.where(self.below, -1, 1) * np.log(
            np.where(self.above, down, 1)
        )
        return np.where(self.below | self.above, logs, values / self.scale)


def sample(
    objective: Objective,
    best: Optimum,
    priors: list[Distribution],
    *,
    draws: int,
    warmup: int,
    chains: int,
    seed: int,
    acceptance: float,
) -> xr.Dataset:
    """Chains that start around the optimum, with their diagnostics."""
    blackjax = require_blackjax()
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    layout, space = objective.layout, _Unbounded(objective.layout, priors)
    u, information, accuracy = best.u, best.information, best.accuracy
    loosened = max(1.0, _RTOL / accuracy.rtol)
    data_term = objective.log_likelihood(
        Accuracy(accuracy.rtol * loosened, accuracy.atol * loosened, accuracy.steps), True
    )
    sharing = {prior: np.flatnonzero([other == prior for other in priors]) for prior in dict.fromkeys(priors)}

    def log_density(w: Any) -> Any:
        values, stretch = space.values_and_stretch(w)
        prior = sum(prior.log_density(values[at]).sum() for prior, at in sharing.items())
        total = data_term(values) + prior + jnp.log(jnp.abs(stretch)).sum()
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    kernel, (restart, adapt, _) = blackjax.nuts.build_kernel(), dual_averaging_adaptation(acceptance)

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, 0, 0, 0, None))  # so that one call of the kernel serves all chains
    def run(key: Any, w: Any, tuning: Any, spread: Any, adapting: Any) -> Any:
        def step(carry: Any, key: Any) -> Any:
            state, tuning = carry
            size = jnp.exp(jnp.where(adapting, tuning.log_step_size, tuning.log_step_size_avg))
            state, info = kernel(key, state, log_density, size, spread)
            tuned = adapt(tuning, info.acceptance_rate)
            tuning = jax.tree.map(lambda new, old: jnp.where(adapting, new, old), tuned, tuning)
            return (state, tuning), (state.position, state.logdensity, info.is_divergent, info.acceptance_rate)

        carry, trace = jax.lax.scan(step, (blackjax.nuts.init(w, log_density), tuning), jax.random.split(key, _ROUND))
        return carry[1], trace

    # The curvature at the optimum is a first metric, so warm-up is short.
    centre = space.coordinates(layout.values(u), 0.1 * layout.stretch(u) / np.sqrt(1 + np.diag(information)))
    ratio = np.asarray(space.values_and_stretch(centre)[1]) / layout.stretch(u)
    laplace = np.linalg.inv(information * np.outer(ratio, ratio) + np.eye(len(u)))
    laplace = (laplace + laplace.T) / 2
    rounds = -(-warmup // _ROUND)

    rng = np.random.default_rng(seed)

    def first_point() -> np.ndarray:
        offsets = np.linalg.cholesky(laplace) @ rng.normal(size=len(u)) * 0.5 ** np.arange(12)[:, None]
        costs = objective(layout.coordinates(np.asarray(space.values(centre + offsets))), accuracy).cost
        return centre + offsets[(costs <= costs[-1] + 2 * len(u)).argmax()]

    w, spread = np.array([first_point() for _ in range(chains)]), np.array([laplace] * chains)
    tuning, traces = jax.tree.map(np.asarray, jax.vmap(restart)(np.full(chains, 0.3))), []
    for i in range(rounds + -(-draws // _ROUND)):
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), chains)
        tuning, trace = jax.tree.map(np.asarray, run(keys, w, tuning, spread, i < rounds))
        w = trace[0][:, -1]
        traces.append(trace)
        if i + 1 == 2 * rounds // 3:  # blend in the spread seen so far, and tune the step again
            seen = np.concatenate([trace[0] for trace in traces[rounds // 6 :]], axis=1)
            weight = seen.shape[1] / (seen.shape[1] + 10 * len(u))
            spread = np.array([weight * np.atleast_2d(np.cov(own.T)) + (1 - weight) * laplace for own in seen])
            tuning = jax.tree.map(np.asarray, jax.vmap(restart)(np.exp(tuning.log_step_size_avg)))
    w, density, diverging, accepted = (np.concatenate(part, axis=1)[:, :draws] for part in zip(*traces[rounds:]))
    if not np.isfinite(density).all():
        raise NoAnswerError("A chain began where the solver fails. Check that the priors admit the fitted values.")
    return _labelled(layout.names, np.asarray(space.values(w)), priors, density, diverging, accepted)


def _labelled(names: list[str], values: np.ndarray, priors: list[Distribution], *traces: np.ndarray) -> xr.Dataset:
    """The draws, with rank-normalised split R-hat and bulk and tail effective sample sizes (Vehtari et al. 2021)."""
    diagnostics = require_blackjax().diagnostics
    half, count = values.shape[1] // 2, len(names)
    halves = np.concatenate([values[:, :half], values[:, half : 2 * half]])

    def scores(x: np.ndarray) -> np.ndarray:
        ranks = stats.rankdata(x.reshape(-1, count), axis=0)
        return stats.norm.ppf((ranks - 0.375) / (len(ranks) + 0.25)).reshape(x.shape)

    bulk, tails = scores(halves), scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    r_hat = np.maximum(*(np.ravel(jax.jit(diagnostics.potential_scale_reduction)(x)) for x in (bulk, tails)))
    extremes = [(halves <= end).astype(float) for end in np.quantile(halves, _TAILS, axis=(0, 1))]
    ess, *in_tails = (np.ravel(jax.jit(diagnostics.effective_sample_size)(x)) for x in (bulk, *extremes))
    ess_tail = np.minimum(*in_tails)
    doubts = [f"{int(traces[1].sum())} transition(s) diverged; raise acceptance"] if traces[1].any() else []
    if not r_hat.max() <= 1.01:
        doubts.append(f"R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]}, above 1.01; raise draws and warmup")
    for sizes, where in ((ess, ""), (ess_tail, " in its tails")):
        if not sizes.min() >= _ENOUGH_DRAWS * len(values):
            doubts.append(f"{names[sizes.argmin()]} has only {sizes.min():.0f} effective draws{where}; raise draws")
    if doubts:
        warnings.warn(f"The posterior sample is in doubt: {'. '.join(doubts)}.", StoichWarning, stacklevel=4)
    fields: dict[str, Any] = {"value": (("chain", "draw", "name"), values)}
    fields |= {"mean": ("name", values.mean(axis=(0, 1))), "sd": ("name", values.std(axis=(0, 1), ddof=1))}
    fields |= {"r_hat": ("name", r_hat), "ess": ("name", ess), "ess_tail": ("name", ess_tail)}
    fields |= {"prior": ("name", [str(prior) for prior in priors])}
    fields |= {key: (("chain", "draw"), x) for key, x in zip(("log_density", "diverging", "acceptance"), traces)}
    return xr.Dataset(fields, {"chain": range(len(values)), "draw": range(values.shape[1]), "name": names})
