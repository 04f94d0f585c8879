"""What analyses ask of a model's noise: whether it has any, and what to say when they leave it out."""

import warnings
from collections.abc import Collection

import jax
import numpy as np

from stoichjax.errors import InputError, StoichWarning
from stoichjax.models import methods
from stoichjax.models.base import Model, Scalar, name_of, noise_of, state_variables
from stoichjax.models.declarations import parameters_of
from stoichjax.models.inspect import by_element, with_values
from stoichjax.runtime import float64


@float64()
def noisy_states(model: Model, varied: Collection[str] = ()) -> tuple[str, ...]:
    """The states whose sigma is not zero, or depends on a name that is `varied`."""
    sigmas: dict[str, float] = {}

    def note(anything: Scalar) -> Scalar:
        """Under `vmap`, just what depends on the argument is traced."""
        changes = {name: anything for name in by_element(model, dict.fromkeys(varied)) if name in parameters_of(model)}
        for each, sigma in zip(state_variables(model), methods.sigmas(with_values(model, changes))):
            values = np.broadcast_to(np.nan if isinstance(sigma, jax.core.Tracer) else sigma, each.shape)
            sigmas.update(zip(each.elements, values.astype(float).flat))
        return anything

    if noise_of(model):
        jax.vmap(note)(np.ones(1))
    for name, sigma in sigmas.items():
        if sigma < 0:
            raise InputError(
                f"The noise of {name} has sigma = {sigma:g}, but it cannot be negative. Make it 0 or more."
            )
    return tuple(name for name in model.states if sigmas.get(name, 0) != 0)


def warn_if_noisy(model: Model, analysis: str, varied: Collection[str] = ()) -> None:
    """Say that an analysis, such as "A sweep", has no meaning under noise."""
    if noisy_states(model, varied):
        message = f"{analysis} uses the deterministic part of {name_of(model)}. Only simulate and fit apply noise."
        warnings.warn(message, StoichWarning, stacklevel=3)
