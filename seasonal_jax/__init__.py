"""R0, growth rate and final size under seasons, differentiable in JAX.

Names load on first use, so that the command line starts at once; `__init__.pyi` lists them.
"""

import lazy_loader as _lazy_loader

from . import precision as _precision

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

_precision.enable_float64()
