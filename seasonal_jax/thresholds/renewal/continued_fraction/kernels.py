"""Two ways to evaluate the continued fraction: a loop of any depth, and a fast unrolled one.

They rearrange the `equation`. With e = ε²/4, ψₙ = φₙ/φ₀, ρ = R/φ₀ and
tₙ = ψₙ / (ρ − ψₙ − e ψₙ tₙ₊₁), it reads ρ − 1 − 2e Re t₁ = 0. No φₙ is then a divisor, so it may
vanish. The unknown x is ρ, or with `growth` it is s.
"""

import abc
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ....models.durations.basic import Exponential, Fixed
from ....models.forcing import Sinusoid
from ....models.kernels import Kernel, Stages
from ....numerics.types import Number, Real
from ....numerics.xla.fusion import not_repeated, tied_to
from ....numerics.xla.pairs import Pair


class Fraction(eqx.Module):
    """The continued fraction of one model, down to `depth`."""

    kernel: Kernel
    amplitude: Number
    omega: Number
    known: PyTree[Array]
    """What does not depend on the unknown."""
    growth: bool = eqx.field(static=True)
    depth: int = eqx.field(static=True)

    @classmethod
    def of(cls, kernel: Kernel, forcing: Sinusoid, growth: bool, depth: int) -> "Fraction":
        bare = cls(kernel, forcing.amplitude, 2 * np.pi / forcing.period, None, growth, depth)
        return dataclasses.replace(bare, known=bare._prepare())

    def _prepare(self) -> PyTree[Array]:
        return None if self.growth else self._ratios(0.0, self.depth)

    def _ratios(self, s: Real, depth: int) -> Array:
        phi = self.kernel.laplace(s + 1j * self.omega * np.arange(1, depth + 1))
        return phi / self.kernel.laplace(s)

    def _rho(self, x: Array) -> Array:
        return 1 / self.kernel.laplace(x) if self.growth else x

    @abc.abstractmethod
    def mismatch(self, x: Array, depth: int) -> tuple[Array, Real]:
        """The equation's left side times the squared modulus of t₁'s divisor, as a quotient.

        That product has no pole nearby for Newton's method to step over.
        """

    @abc.abstractmethod
    def _shape(self, x: Array) -> tuple[Array, tuple[Real, Real, Real]]:
        """With a positive factor c: c times the left side; then c, c · min v and c² |vₙ|²."""

    def error(self, x: Array, noise: Real) -> Array:
        """The error of the root x, given that of the ψₙ. It is infinite unless v is positive."""
        tangent = jnp.ones_like(x)
        value, slope, (c, least, tail) = jax.jvp(self._shape, (x,), (tangent,), has_aux=True)
        positive = (least > 1e-8 * c) & (least * least > 16 * tail)
        # A positive v has |vₙ| ≤ 1, which bounds the effect of an error in each ψₙ.
        mismatch = noise * c * c + 40 * tail + 2 * jnp.abs(value) * c
        return mismatch / jnp.where(positive, jnp.abs(slope) * c, 0.0)


class Looped(Fraction):
    """The fraction as a loop in complex arithmetic."""

    def _levels(self, x: Array, depth: int) -> tuple[Array, Array, Array]:
        rho, e = self._rho(x), self.amplitude**2 / 4

        def level(t: Array, psi: Array) -> tuple[Array, tuple[Array, Array]]:
            divisor = rho - psi * (1 + e * t)
            size = divisor.real**2 + divisor.imag**2
            t = psi * divisor.conj() * (1 / size)
            return t, (t, size)

        ratios: Array = self._ratios(x, depth) if self.growth else self.known[:depth]
        t, levels = lax.scan(level, jnp.zeros((), complex), ratios, reverse=True)
        every, sizes = levels
        return rho - 1 - 2 * e * t.real, sizes[0], every

    def mismatch(self, x: Array, depth: int) -> tuple[Array, Real]:
        value, size, _ = self._levels(x, depth)
        return value * size, jnp.ones(())

    def _shape(self, x: Array) -> tuple[Array, tuple[Real, Real, Real]]:
        value, _, every = self._levels(x, self.depth)
        steps = lax.stop_gradient(every * self.amplitude / 2)
        last, v = lax.scan(lambda v, step: (v * step,) * 2, jnp.ones((), complex), steps)
        samples = jnp.fft.irfft(jnp.append(1.0, v), 256, norm="forward")
        return value, (jnp.ones(()), jnp.min(samples), last.real**2 + last.imag**2)


class Unrolled(Fraction):
    """The fraction as straight-line real arithmetic, with tₙ = Pₙ/Qₙ and so no division.

    XLA fuses such code into one vectorised loop over a batch as long as it has one result. It
    does not if intermediate values are shared, so `_harmonics` ties them all to the unknown.
    """

    def _rotates(self) -> bool:
        """Whether all stages are fixed or exponential, so that one sine and cosine give all ψₙ."""
        kernel = self.kernel
        simple = all(isinstance(stage, Fixed | Exponential) for stage in kernel.durations)
        return simple and isinstance(kernel, Stages) and isinstance(kernel.infectious, Exponential)

    def _prepare(self) -> PyTree[Array]:
        if not self._rotates():
            return super()._prepare()
        angle = self.omega * sum(d.mean for d in self.kernel.durations if isinstance(d, Fixed))
        return Pair(not_repeated(jnp.cos(angle), angle), not_repeated(-jnp.sin(angle), angle))

    def _harmonics(self, x: Array, depth: int) -> list[tuple[Pair, list[Pair]]]:
        """Each ψₙ as a numerator and a list of divisors."""
        tie = tied_to(x)
        if not self._rotates():
            psi = self._ratios(x, depth) if self.growth else self.known
            return [(Pair(psi[n].real + tie, psi[n].imag), []) for n in range(depth)]
        stages = self.kernel.durations
        rates = [1 / d.mean + self.growth * x for d in stages if isinstance(d, Exponential)]
        # Each stage's rate / (rate + inω) is scaled so that the products cannot overflow.
        scales = [lax.stop_gradient(1 / (rate + self.omega)) for rate in rates]
        parts = [
            (rate * c + tie, self.omega * c + tie) for rate, c in zip(rates, scales, strict=True)
        ]
        turn, top = Pair(self.known.re + tie, self.known.im + tie), Pair(parts[0][0], 0.0)
        for part in parts[1:]:
            top *= part[0]
        harmonics = []
        for n in range(1, depth + 1):
            top = top * turn if len(rates) < len(stages) else top
            harmonics.append((top, [Pair(a, n * b) for a, b in parts]))
        return harmonics

    def _levels(self, x: Array, depth: int) -> tuple[Array, Real, list[Pair], list[Pair]]:
        """The mismatch times |Q₁|², then |Q₁|², the numerators and Q₁, Q₂, …"""
        rho, e, harmonics = self._rho(x), self.amplitude**2 / 4, self._harmonics(x, depth)
        p, qs = Pair(0.0, 0.0), [Pair(1.0, 0.0)]
        for top, divisors in reversed(harmonics):
            scaled = qs[0] * rho
            for divisor in divisors:
                scaled *= divisor
            p, q = top * qs[0], scaled - top * (qs[0] + p * e)
            qs.insert(0, q)
        size = q.squared_modulus()
        value = (rho - 1) * size - 2 * e * (p.re * q.re + p.im * q.im)
        return value, size, [top for top, _ in harmonics], qs

    def mismatch(self, x: Array, depth: int) -> tuple[Array, Real]:
        value, _, _, qs = self._levels(x, depth)
        return value, qs[1].squared_modulus()

    def _shape(self, x: Array) -> tuple[Array, tuple[Real, Real, Real]]:
        value, size, tops, qs = self._levels(x, self.depth)
        factor, v = Pair(qs[0].re, -qs[0].im), []
        for top, q in zip(tops, qs[1:], strict=True):
            factor = factor * top * (self.amplitude / 2)
            v.append(factor * q)
        least: Real = np.inf
        for sample in range(self.depth + 2):
            angles = np.pi * sample / (self.depth + 1) * np.arange(1, self.depth + 1)
            even = sum(c * z.re for c, z in zip(np.cos(angles), v, strict=True) if abs(c) > 1e-9)
            odd = sum(c * z.im for c, z in zip(np.sin(angles), v, strict=True) if abs(c) > 1e-9)
            least = jnp.minimum(least, even - abs(odd))
        return value, (size, size + 2 * least, v[-1].squared_modulus())
