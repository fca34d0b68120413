"""The periodic renewal equation for one type."""

from collections.abc import Iterator

from ..errors import InputError
from ..numerics.checks import Check
from .base import Model
from .durations.basic import Fixed
from .forcing import Forcing
from .kernels import GenerationTime, Kernel


class Renewal(Model):
    """Incidence B(t) = forcing(t) ∫ kernel(x) B(t − x) dx; without a forcing, no seasons.

    The kernel and the forcing share one unit of time, and growth rates are per that unit.

    >>> kernel = sj.Stages(10.0, latent=sj.Fixed(0.25), infectious=sj.Exponential(0.12))
    >>> model = sj.Renewal(kernel, sj.Sinusoid(amplitude=0.5))
    >>> round(float(sj.reproduction_number(model)), 4)
    1.1318
    """

    kernel: Kernel
    forcing: Forcing | None = None

    def __check_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise InputError(
                "The kernel must be sj.Stages, sj.GenerationTime or "
                f"sj.KernelFunction(function, support), but is {self.kernel!r:.80}."
            )
        if self.forcing is None:
            return
        if not isinstance(self.forcing, Forcing):
            raise InputError(
                "The forcing must be sj.Sinusoid, sj.Harmonics, sj.Steps, sj.Table or None, "
                f"but is {self.forcing!r:.80}."
            )
        fixed = all(isinstance(stage, Fixed) for stage in self.kernel.durations)
        if isinstance(self.kernel, GenerationTime) and fixed:
            raise InputError(
                "A generation time that is a single fixed value cannot be forced, because R0 is "
                "then discontinuous in that value. Give it a spread, with sj.Gamma for example."
            )

    def checks(self) -> Iterator[Check]:
        yield from self.kernel.checks()
        if self.forcing is not None:
            yield from self.forcing.checks()
            yield from self.forcing.sign_checks()
