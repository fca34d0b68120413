"""Derive the small-amplitude series by expanding the continued fraction.

Bacaër & Ouifki (2007), equations (10) and (11), with η = ε² / 4:
d₀ = 2 Re[η / (d₁ − η / (d₂ − …))], where each dₙ is a function of the unknown.
"""

from collections.abc import Callable

import sympy
from sympy.polys.ring_series import rs_mul, rs_series_inversion, rs_trunc

from .algebra import is_short, tidy


def root_series(taylor: Callable[[int, int], sympy.Expr], order: int) -> dict[int, sympy.Expr]:
    """The coefficients of ε², ε⁴, … ε^order in the root, by power.

    `taylor(n, k)` is the k-th Taylor coefficient of dₙ about the root for ε = 0.
    """
    depth = order // 2
    # The algebra is in polynomials: d[n, 0] stands for 1 / dₙ, and x[j] for the root's term in ηʲ.
    d = {(n, k): sympy.Dummy() for n in range(depth + 1) for k in range(depth + 1 - n)}
    x = {j: sympy.Dummy() for j in range(1, depth + 1)}
    ring, eta, *_ = sympy.ring([sympy.Dummy(), *d.values(), *x.values()], sympy.QQ)
    change = sum((ring(x[j]) * eta**j for j in x), ring.zero)

    def departure(n: int) -> sympy.polys.rings.PolyElement:
        """How far dₙ has moved from its value at ε = 0."""
        total = ring.zero
        for k in range(depth - n, 0, -1):
            total = rs_mul(total + ring(d[n, k]), change, eta, depth + 1 - n)
        return total

    tail = ring.zero
    for n in range(depth, 0, -1):
        terms = depth + 1 - n
        ratio = rs_trunc(1 + ring(d[n, 0]) * (departure(n) - tail), eta, terms)
        tail = (
            eta * ring(d[n, 0]) * (ratio if ratio == 1 else rs_series_inversion(ratio, eta, terms))
        )

    meanings = {
        symbol: taylor(n, k) if k else 1 / taylor(n, 0) for (n, k), symbol in d.items() if n or k
    }
    left, coefficients = departure(0), {}
    for j in x:
        right = 2 * _real_part(tail.coeff_wrt(eta, j).as_expr().xreplace(meanings))
        known = (left.coeff_wrt(eta, j) - ring(d[0, 1]) * ring(x[j])).as_expr().xreplace(meanings)
        meanings[x[j]] = (right - known) / meanings[d[0, 1]]
        coefficients[2 * j] = meanings[x[j]] / 4**j
    return coefficients


def _real_part(expression: sympy.Expr) -> sympy.Expr:
    """The real part for real symbols: written out if that is short, and as `re(...)` otherwise."""
    parts = _split(expression) if is_short([expression], 150) else None
    if parts is not None and is_short([real := tidy(parts[0])], 100):
        return real
    return sympy.re(expression, evaluate=False)


def _split(node: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr] | None:
    """The real and imaginary parts of an expression in sums, products, ratios and exponentials.

    SymPy's own splitting multiplies everything out, and needs symbols declared real.
    """
    if node == sympy.I or not node.has(sympy.I):
        return (sympy.S.Zero, sympy.S.One) if node == sympy.I else (node, sympy.S.Zero)
    parts = [part for argument in node.args if (part := _split(argument)) is not None]
    if len(parts) < len(node.args):
        return None
    a, b = parts[0]
    if node.is_Add:
        return sympy.Add(*(x for x, _ in parts)), sympy.Add(*(y for _, y in parts))
    if isinstance(node, sympy.exp):
        return sympy.exp(a) * sympy.cos(b), sympy.exp(a) * sympy.sin(b)
    if node.is_Pow and node.exp.is_Integer and abs(node.exp) <= 4:
        if node.exp < 0:
            a, b = a / (a**2 + b**2), -b / (a**2 + b**2)
        parts = [(a, b)] * abs(int(node.exp))
    elif not node.is_Mul:
        return None
    for x, y in parts[1:]:
        a, b = a * x - b * y, a * y + b * x
    return a, b
