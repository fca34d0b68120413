"""What the programs of a compartment model read."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...numerics.sharpness import Sharpness, sharpness
from ...numerics.types import Numbers, Real
from ...symbolic.arithmetic import library
from ..forcing import Forcing
from ..spec.network import PARAMETERS, STATE, Network

_FEW_PARAMETERS = 16


def packed(parameters: Mapping[str, Real]) -> dict[str, Real]:
    """All of a model's parameters as its programs read them: many of them as one array."""
    if len(parameters) <= _FEW_PARAMETERS or any(map(np.ndim, parameters.values())):
        return dict(parameters)
    return {PARAMETERS: library(*parameters.values()).stack(list(parameters.values()))}


class Environment(eqx.Module):
    """The parameters and the forcings, which with the time and the state determine every rate."""

    parameters: dict[str, Real]
    forcings: dict[str, Forcing]

    def at(self, t: Real, state: Numbers, inside: Real | None = None) -> dict[str, Real]:
        """The inputs of a program. Steps are read at the time `inside`."""
        seasons = {name: forcing(t, inside) for name, forcing in self.forcings.items()}
        return {**self.parameters, **seasons, "t": t, STATE: state}


def sharpness_of(network: Network, inputs: Mapping[str, Real]) -> Sharpness:
    """What shows the short features of the rates, from their inputs at one time."""
    terms = network.seasonal_terms
    moving = {
        name: jnp.asarray(inputs[name]) for name in ("t", *network.forcings) if name in terms.names
    }
    return sharpness(lambda moving: terms.separately({**inputs, **moving}), moving)
