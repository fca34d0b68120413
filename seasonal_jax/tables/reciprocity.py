"""Whether a contact matrix has its rows and columns the wrong way round."""

import numpy as np

# The transpose must leave at most this share of the imbalance.
_FAR_LESS = 1 / 3
# Each of k unrelated pairs balances to within a share s with a chance of about s, so all of them
# do with s**k. Few pairs must therefore balance almost exactly.
_CHANCE = 1e-6
# An imbalance below this is rounding, whichever way the matrix is turned.
_NEGLIGIBLE = 0.02


def seems_transposed(matrix: np.ndarray, population: np.ndarray) -> bool:
    """Whether the transpose is far nearer than the matrix to N_i C_ij = N_j C_ji."""
    contacts, people = np.asarray(matrix, dtype=float), np.asarray(population, dtype=float)
    if people.ndim != 1 or contacts.shape != (people.size, people.size):
        return False
    if not all(np.all(np.isfinite(each) & (each >= 0)) for each in (contacts, people)):
        return False
    i, j = np.triu_indices(people.size, 1)
    telling = (contacts[i, j] > 0) & (contacts[j, i] > 0) & (people[i] > 0) & (people[j] > 0)
    i, j = i[telling], j[telling]
    if not i.size:
        return False
    forth, back = np.log(contacts[i, j]), np.log(contacts[j, i])
    sizes = np.log(people[i]) - np.log(people[j])
    # Rare contacts are the noisiest, and groups of one size say nothing about direction.
    weights = np.exp((forth + back - np.max(forth + back)) / 4) * np.abs(sizes)
    if not weights.any():
        return False
    weights /= weights.sum()
    as_given = weights @ np.abs(forth - back + sizes)
    turned = weights @ np.abs(back - forth + sizes)
    pairs = 1 / np.sum(weights**2)
    return bool(
        as_given > _NEGLIGIBLE and turned < as_given * min(_FAR_LESS, _CHANCE ** (1 / pairs))
    )
