"""Whether a model of any family has one pair of eigenfunctions."""

import jax.numpy as jnp
from jax import Array

from ..numerics.attempts import first_failure
from ..numerics.types import Code, Truth
from ..status import Status


def mode_status(root: Code, extinct: Truth, converged: Truth = True) -> Array:
    """The status of the eigenvalue `root`, unless it has no single eigenfunction."""
    return first_failure(
        (root > Status.TIE, root),
        (extinct, Status.NO_TRANSMISSION),
        (root == Status.TIE, Status.NOT_UNIQUE),
        (jnp.logical_not(converged), Status.NOT_CONVERGED),
    )
