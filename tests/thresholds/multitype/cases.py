"""Families of models. Each is one program with other numbers, so that it compiles once."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad_vec, solve_ivp
from scipy.optimize import brentq
from scipy.special import factorial

import seasonal_jax as sj

OMEGA = 2 * np.pi


def season(t, eps=0.0, on=0.1, off=0.45, low=1.0):
    """A sinusoid of period 1, times a step that is `low` outside [on, off)."""
    return (1 + eps * jnp.cos(OMEGA * t)) * jnp.where((t % 1 >= on) & (t % 1 < off), 1.0, low)


def one_type(
    *, eps=0.0, on=0.1, off=0.45, low=1.0, lag=0.0, L=0.0, end=1e9, c=10.0, a=8.0, power=0.0,
    max_age=5.0, declared=None,
):  # fmt: skip
    """c x^power exp(−ax) at x = τ − L, up to age `end`; the season acts at t − lag · τ."""

    def K(t, tau):
        x = jnp.where(tau > L, tau - L, 1.0)
        profile = jnp.where((tau > L) & (tau < end), c * x ** float(power) * jnp.exp(-a * x), 0.0)
        return season(t - lag * tau, eps, on, off, low) * profile

    return sj.MultiTypeRenewal(K, 1.0, max_age, [on, off, L] if declared is None else declared)


def one_type_sizes(count, start):
    """Equation (19) for A = 3 (1 + 0.8 cos 2πt) and B = 2, integrated by SciPy."""

    def incidence(t, n):
        total = 3 * (t - start + 0.8 * (np.sin(OMEGA * t) - np.sin(OMEGA * start)) / OMEGA)
        return 3 * (1 + 0.8 * np.cos(OMEGA * t)) * total ** (n - 1) * np.exp(-2 * (t - start))

    generations = np.arange(1, count + 1)
    scaled = quad_vec(
        lambda t: incidence(t, generations) / factorial(generations - 1) / 1.5**generations,
        start,
        start + 25 + count,
        epsrel=1e-11,
    )[0]
    return scaled * 1.5**generations


class TwoTypes:
    """F(t) = F (1 + eps cos 2πt) entry by entry, and V(t) = diag(rates) (1 + wave sin 2πt).

    In `linear_ode` and `infection_age`, the first type also becomes the second at rate `passing`.
    """

    def __init__(self, F, eps, rates, wave=0.0, max_age=8.0, passing=0.0):
        self.base, self.eps, self.rates = (jnp.asarray(x, float) for x in (F, eps, rates))
        self.eps = self.eps * np.ones((2, 2))
        self.wave, self.max_age, self.passing = wave, max_age, passing

    def F(self, t):
        return self.base * (1 + self.eps * jnp.cos(OMEGA * t))

    def V(self, t):
        leaving = jnp.diag(self.rates) * (1 + self.wave * jnp.sin(OMEGA * t))
        return leaving - jnp.asarray(np.eye(2, k=-1) * self.passing)

    def kernel(self):
        def K(t, tau):
            swing = (jnp.cos(OMEGA * (t - tau)) - jnp.cos(OMEGA * t)) / OMEGA
            return self.F(t) * jnp.exp(-self.rates * (tau + self.wave * swing))

        return sj.MultiTypeRenewal(K, 1.0, self.max_age)

    def infection_age(self):
        return sj.InfectionAge(
            lambda t, tau: self.F(t), lambda t, tau: self.V(t), 1.0, self.max_age
        )

    def linear_ode(self):
        return sj.LinearODE(self.F, self.V, 1.0)

    def exponent(self, R=1.0):
        """The Floquet exponent of x′ = (F / R − V) x, by SciPy."""
        base, eps, V = np.array(self.base), np.array(self.eps), np.diag(self.rates)

        def change(t, x):
            F = base * (1 + eps * np.cos(OMEGA * t))
            return ((F / R - V * (1 + self.wave * np.sin(OMEGA * t))) @ x.reshape(2, 2)).ravel()

        end = solve_ivp(change, (0, 1), np.eye(2).ravel(), "DOP853", rtol=1e-13, atol=1e-18).y[
            :, -1
        ]
        return np.log(max(abs(np.linalg.eigvals(end.reshape(2, 2)))))

    def reproduction_number(self):
        return brentq(self.exponent, 0.2, 8, xtol=1e-13)
