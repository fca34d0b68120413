"""What can be read from a flow's rate without evaluating it."""

from collections.abc import Mapping, Set
from functools import lru_cache

import sympy
from sympy.codegen.cfunctions import expm1, log1p

from .conversion import AlongStrata, Power

Symbols = frozenset[sympy.Symbol]

_remember = lru_cache(maxsize=20_000)


@_remember
def carriers(rate: sympy.Expr, infected: Symbols) -> Symbols | None:
    """The infected compartments that drive a rate, or None if it flows with nobody infected."""
    if rate in infected:
        return frozenset([rate])
    if rate == 0:
        return frozenset()
    present = frozenset(rate.free_symbols & infected)
    if not present:
        return None
    parts = [carriers(part, infected) for part in rate.args]
    vanishing = [part for part in parts if part is not None]
    if _is_power(rate):
        return None if rate.args[1].is_negative else parts[0]
    if (is_product(rate) and vanishing) or (rate.is_Add and len(vanishing) == len(parts)):
        return frozenset().union(*vanishing)
    if isinstance(rate, sympy.Min) and vanishing:
        return frozenset().union(*vanishing)
    if isinstance(rate, sympy.Max) and len(vanishing) == 1 and len(parts) == 2:
        return vanishing[0] if 0 in rate.args else None
    return present if _at_zero(rate, infected) == 0 else None


@_remember
def contributors(rate: sympy.Expr, infected: Symbols) -> Symbols:
    """The infected compartments that add to a rate, even one such as `S * (I + imported) / N`."""
    if (found := carriers(rate, infected)) is not None:
        return found
    if _is_power(rate) and rate.args[1].is_negative:
        return frozenset()
    return frozenset().union(*(contributors(part, infected) for part in rate.args))


@_remember
def without_cancellation(rate: sympy.Expr, infected: Symbols) -> sympy.Expr:
    """The same rate, accurate however few are infected: `1 - exp(-I)` becomes `-expm1(-I)`."""
    if rate.is_Atom or not rate.free_symbols & infected:
        return rate
    cancels = isinstance(rate, sympy.log) or (
        rate.is_Add and any(carriers(term, infected) is None for term in rate.args)
    )
    if cancels and _at_zero(rate, infected) == 0:
        return _increase(rate, infected)
    parts = tuple(without_cancellation(part, infected) for part in rate.args)
    return rate if parts == rate.args else _rebuild(rate, parts)


def _increase(rate: sympy.Expr, infected: Symbols) -> sympy.Expr:
    """The rate minus its value with nobody infected, formed with no subtraction of the two."""
    if not rate.free_symbols & infected:
        return sympy.S.Zero
    base = _at_zero(rate, infected)
    if rate.is_Add:
        return sympy.Add(*(_increase(term, infected) for term in rate.args))
    if isinstance(rate, sympy.log):
        return log1p(_increase(rate.args[0], infected) / _at_zero(rate.args[0], infected))
    if base == 0:
        return without_cancellation(rate, infected)
    if rate.is_Mul:
        first, rest = rate.as_two_terms()
        change = _at_zero(first, infected) * _increase(rest, infected)
        return _increase(first, infected) * rest + change
    if isinstance(rate, sympy.exp):
        return base * expm1(_increase(rate.args[0], infected))
    if _is_power(rate):
        logarithm = rate.args[1] * sympy.log(rate.args[0], evaluate=False)
        return base * expm1(_increase(logarithm, infected))
    return rate - base


@_remember
def magnitude(rate: sympy.Expr) -> sympy.Expr:
    """The size that the rate would have if none of its terms cancelled."""
    if rate.is_Add or rate.is_Mul:
        return rate.func(*map(magnitude, rate.args))
    return abs(rate) if rate.is_number else sympy.Abs(rate, evaluate=False)


def slope(rate: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """The derivative. SymPy's own is slow over a long sum in a product."""
    if symbol not in rate.free_symbols or rate == symbol:
        return sympy.Integer(rate == symbol)
    if rate.is_Add:
        return sympy.Add(*(slope(term, symbol) for term in rate.args))
    if not rate.is_Mul:
        return rate.diff(symbol)
    factors = rate.args
    moving = (k for k, factor in enumerate(factors) if symbol in factor.free_symbols)
    terms = (sympy.Mul(slope(factors[k], symbol), *factors[:k], *factors[k + 1 :]) for k in moving)
    return sympy.Add(*terms)


@_remember
def degree_of_scaling(rate: sympy.Expr, sizes: Symbols) -> sympy.Expr | None:
    """The power of c, if any, by which a rate grows when all `sizes` are multiplied by c."""
    if rate in sizes or not rate.free_symbols & sizes:
        return sympy.Integer(rate in sizes)
    is_extreme = isinstance(rate, sympy.Min | sympy.Max | sympy.Abs)
    parts = [degree_of_scaling(part, sizes) for part in rate.args if part != 0 or not is_extreme]
    if None in parts:
        return None
    if is_product(rate):
        return sympy.Add(*parts)
    if _is_power(rate):
        return parts[0] * rate.args[1] if parts[1] == 0 else None
    alike = len(set(parts)) == 1 and (rate.is_Add or is_extreme or parts[0] == 0)
    return parts[0] if alike else None


def switch(rate: sympy.Expr, varying: Set[sympy.Symbol]) -> sympy.Expr:
    """The factor of a rate that holds only parameters. Where it is 0 the flow never runs."""
    if rate.is_Add and rate.free_symbols & varying:
        return sympy.Add(*(sympy.Abs(switch(term, varying), evaluate=False) for term in rate.args))
    if rate.is_Mul:
        return sympy.Mul(*(switch(factor, varying) for factor in rate.args))
    return sympy.S.One if rate.free_symbols & varying else rate


@_remember
def _at_zero(rate: sympy.Expr, infected: Symbols) -> sympy.Expr:
    return rate.xreplace(dict.fromkeys(infected, sympy.S.Zero))


def is_product(rate: sympy.Expr) -> bool:
    """Whether it is linear in each of its arguments."""
    return bool(rate.is_Mul) or isinstance(rate, AlongStrata)


def _is_power(rate: sympy.Expr) -> bool:
    return bool(rate.is_Pow) or isinstance(rate, Power)


def _rebuild(rate: sympy.Expr, parts: tuple[sympy.Expr, ...]) -> sympy.Expr:
    if isinstance(rate, sympy.Min | sympy.Max):
        return rate.func(*parts, evaluate=False)
    return rate.func(*parts)


def is_net(rate: sympy.Expr, compartments: Set[sympy.Symbol]) -> bool:
    """Whether the state can turn the rate's sign, as in logistic growth or `m * (S1 - S2)`."""
    return any(
        term.as_coeff_Mul()[0] < 0 and term.free_symbols & compartments
        for total in rate.atoms(sympy.Add)
        for term in total.args
    )


def per_scale(
    rate: sympy.Expr, shares: Mapping[sympy.Symbol, sympy.Expr], scale: sympy.Expr
) -> sympy.Expr:
    """A rate over `scale`, where each infected compartment is `scale` times its share.

    For the usual rates the scale cancels, so they hold even once it has underflowed.
    """
    infected = frozenset(shares)
    if rate in infected:
        return shares[rate]
    driven = [part for part in rate.args if carriers(part, infected) is not None]
    if rate.is_Add and len(driven) == len(rate.args):
        return sympy.Add(*(per_scale(term, shares, scale) for term in driven))
    if rate.is_Mul and driven:
        rest = (factor for factor in rate.args if factor is not driven[0])
        return sympy.Mul(per_scale(driven[0], shares, scale), *rest)
    if isinstance(rate, AlongStrata) and driven:
        return rate.replacing(rate.args.index(driven[-1]), per_scale(driven[-1], shares, scale))
    return rate / scale
