import numpy as np
import pytest
from scipy.linalg import expm

import seasonal_jax as sj
from benchmarks.ode_study import Case

pytestmark = pytest.mark.slow

F = np.outer([1.0, 0.2, 0], [0, 30, 2])
DATES = np.array([0.0, 0.25, 0.2502, 0.4999, 0.5, 0.8])


def stages(onset):
    return np.array([[onset, 0, 0], [-onset, 20, 0], [0, -10, 5.0]])


def level_at(t, low):
    return low if 0.25 <= t % 1 < 0.5 else 1.0


def across(matrix, start, end, low):
    """The propagator of x′ = matrix(level) x, from the exponentials of its constant pieces."""
    jumps = [
        t for year in range(int(end) + 1) for t in (year + 0.25, year + 0.5) if start < t < end
    ]
    total = np.eye(len(matrix(1.0)))
    for a, b in zip([start, *jumps], [*jumps, end], strict=True):
        total = expm((b - a) * matrix(level_at((a + b) / 2, low))) @ total
    return total


@pytest.mark.parametrize(("onset", "low"), [(15.0, 0.3), (1e4, 0.0)])
def test_eigenfunctions_under_steps(onset, low):
    model = Case(F, stages(onset), level=low).model()
    rate, found = float(sj.growth_rate(model)), sj.eigenfunctions(model, "growth_rate", DATES)

    def matrix(level):
        return level * F - stages(onset) - rate * np.eye(3)

    def with_integrals(level):
        """Its corner block integrates F x, carried on by the model or simply summed."""
        zero = np.zeros((3, 3))
        return np.block(
            [[matrix(level), zero, zero], [level * F, matrix(level), zero], [level * F, zero, zero]]
        )

    lap = across(with_integrals, 0, 1, low)
    power = np.linalg.matrix_power(lap[:3, :3], 16)
    x, y = power.sum(axis=1), power.sum(axis=0)
    x /= np.sum(lap[6:, :3] @ x)
    y /= y @ lap[3:6, :3] @ x
    incidence = [level_at(t, low) * F @ across(matrix, 0, t, low) @ x for t in DATES]
    np.testing.assert_allclose(found.incidence, incidence, rtol=1e-7)
    value = [y @ across(matrix, t, 1, low) for t in DATES]
    np.testing.assert_allclose(found.reproductive_value, value, rtol=1e-7)


@pytest.mark.parametrize(("onset", "low", "start"), [(15.0, 0.3, 0.25), (1e4, 0.0, 0.2499)])
def test_generations_under_steps(onset, low, start):
    def matrix(level):
        """Four generations, and a counter for each."""
        births, own = np.kron(np.eye(4, k=-1), level * F), np.kron(np.eye(4), stages(onset))
        return np.block([[births - own, 0 * own], [births, 0 * own]])

    expected = across(matrix, start, 12, low)[15:, 0].reshape(3, 3)
    found = sj.generation_sizes(Case(F, stages(onset), level=low).model(), 3, start, by_type=True)
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-14)


def test_tied_groups_have_no_eigenfunction_and_immortals_no_generations():
    with pytest.raises(sj.SolveError, match="no single eigenfunction"):
        sj.eigenfunctions(Case(3 * np.eye(3), 2 * np.eye(3), 0.5).model(), "growth_rate")
    with pytest.raises(sj.InputError, match="nobody leaves"):
        sj.generation_sizes(Case(F, np.diag([1.0, 0, 1])).model(), 3)


def test_without_seasons():
    model = sj.load_model("france_two_phase")
    found = sj.eigenfunctions(model, "growth_rate")
    np.testing.assert_allclose(found.incidence, [[1, 0]])
    np.testing.assert_allclose(found.reproductive_value, [[1, 1 + 0.225 / 0.25]])
    np.testing.assert_allclose(sj.generation_sizes(model, 3), 2.3275 ** np.arange(1, 4))
