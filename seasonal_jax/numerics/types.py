"""Names for the kinds of value that pass between routines. Shapes are in jaxtyping's notation."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Index: TypeAlias = Int[Array, ""]
Vector: TypeAlias = Float[Array, " n"]
Matrix: TypeAlias = Float[Array, "n n"]

Numbers: TypeAlias = Array | np.ndarray
"""An array that stays in NumPy while its values are known, so that a check compiles nothing."""

Number: TypeAlias = Float[Numbers, ""]
"""One such number, as a model holds it."""

Real: TypeAlias = Array | np.ndarray | float
"""A number or an array, in whichever library."""

RealOrComplex: TypeAlias = Real | complex
"""The argument of a Laplace transform."""

Truth: TypeAlias = Array | np.ndarray | np.bool_ | bool
"""The result of comparing two `Real` values."""

RealLike: TypeAlias = Real | Sequence["RealLike"]
"""What a user may pass for one or more numbers."""

Code: TypeAlias = Array | np.ndarray | np.int32 | int
"""A `Status` or a `Method`, known or traced."""
