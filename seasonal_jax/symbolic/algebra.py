"""Linear systems and largest roots in closed form, for sparse matrices of expressions."""

from collections.abc import Iterable

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from .budget import within
from .numeric import translate
from .program import Values

MOST_NODES = 20_000


def is_short(expressions: Iterable[sympy.Basic], most: int = MOST_NODES) -> bool:
    """Whether the expressions, written out, have at most this many parts."""
    pending = list(expressions)
    for _ in range(most):
        if not pending:
            return True
        pending += pending.pop().args
    return False


def tidy(expression: sympy.Expr) -> sympy.Expr:
    """The shortest of the forms that can be found quickly."""
    if expression.is_Atom or not is_short([expression], 600):
        return expression
    forms = [sympy.factor_terms(expression), within(0.3, _factored, expression), expression]
    return min((form for form in forms if form is not None), key=sympy.count_ops)


def _factored(expression: sympy.Expr) -> sympy.Expr:
    (rational,), meanings = as_rational([expression])
    return sympy.factor(rational).xreplace(meanings)


def as_rational(
    expressions: Iterable[sympy.Expr],
) -> tuple[list[sympy.Expr], dict[sympy.Dummy, sympy.Expr]]:
    """The expressions with a symbol for each part that is not rational, and those parts."""
    symbols: dict[sympy.Expr, sympy.Dummy] = {}

    def convert(node: sympy.Expr) -> sympy.Expr:
        if node.is_Symbol or node.is_Rational:
            return node
        if node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer):
            return node.func(*map(convert, node.args))
        return symbols.setdefault(node, sympy.Dummy())

    converted = [convert(expression) for expression in expressions]
    return converted, {symbol: node for node, symbol in symbols.items()}


def numbers(expressions: Iterable[sympy.Expr], values: Values) -> np.ndarray:
    """The expressions at these values of their symbols."""
    return np.array(translate(expressions)({k: np.float64(v) for k, v in values.items()}))


def right_divide(A: sympy.Matrix, B: sympy.Matrix) -> sympy.Matrix:
    """A B⁻¹, by substitution over the irreducible blocks of B, so that products stay factored."""
    columns: dict[int, dict[int, sympy.Expr]] = {j: {} for j in range(B.cols)}
    for (i, j), entry in B.todok().items():
        columns[j][i] = entry
    blocks = B.T.strongly_connected_components()
    inverses = [_inverse(B[block, block]) for block in blocks]
    given = A.todok()
    result: dict[tuple[int, int], sympy.Expr] = {}
    for row in sorted({i for i, _ in given}):
        found: dict[int, sympy.Expr] = {}
        for block, inverse in zip(blocks, inverses, strict=True):
            right = [
                given.get((row, j), 0)
                - sympy.Add(*(found[i] * entry for i, entry in columns[j].items() if i in found))
                for j in block
            ]
            if any(entry != 0 for entry in right):
                found |= dict(zip(block, sympy.Matrix([right]) * inverse, strict=True))
        result |= {(row, j): entry for j, entry in found.items() if entry != 0}
    return sympy.ImmutableMatrix(sympy.SparseMatrix(A.rows, B.cols, result))


def _inverse(block: sympy.Matrix) -> sympy.Matrix:
    if block.rows == 1:
        return sympy.Matrix([[1 / block[0]]])
    # Entries stay whole, as symbols, so that a total rate of leaving is not multiplied out.
    names = {place: sympy.Dummy() for place in block.todok()}
    pattern = DomainMatrix.from_Matrix(sympy.SparseMatrix(*block.shape, names))
    adjugate, determinant = pattern.adj_det()
    meanings = {symbol: block[place] for place, symbol in names.items()}
    divisor = tidy(pattern.domain.to_sympy(determinant).xreplace(meanings))
    return adjugate.to_Matrix().xreplace(meanings) / divisor


def dominant_eigenvalue(
    matrix: sympy.Matrix, values: Values, non_negative: bool
) -> sympy.Expr | None:
    """The largest real eigenvalue of a matrix with no negative entry off its diagonal, or None."""
    roots = []
    for block in matrix.strongly_connected_components():
        root = _perron_root(matrix[block, block], values)
        if root is None:
            return None
        roots.append(root)
    roots = list(dict.fromkeys(roots))
    if non_negative and len(roots) > 1:
        roots = [root for root in roots if root != 0]
    return roots[0] if len(roots) == 1 else sympy.Max(*roots, evaluate=False)


def _perron_root(block: sympy.Matrix, values: Values) -> sympy.Expr | None:
    if block.rows == 1:
        return tidy(block[0])
    if block.rows == 2 and (root := within(1.0, _root_of_factors, block, values, 1)) is not None:
        return root
    off_diagonal = [entry for (i, j), entry in block.todok().items() if i != j]
    if len(off_diagonal) == block.rows and len(set(block.diagonal())) == 1:  # a single cycle
        return block[0] + sympy.root(tidy(sympy.Mul(*off_diagonal)), block.rows)
    if block.rows == 2:
        a, b, c, d = block
        return (a + d + sympy.sqrt((a - d) ** 2 + tidy(4 * b * c))) / 2
    return _root_of_factors(block, values, block.rows)


def _root_of_factors(block: sympy.Matrix, values: Values, most: int) -> sympy.Expr | None:
    entries, meanings = as_rational(block)
    rational = DomainMatrix.from_Matrix(sympy.Matrix(*block.shape, entries)).to_field()
    factors = [
        [rational.domain.to_sympy(c).xreplace(meanings) for c in coefficients]
        for coefficients, _ in rational.charpoly_factor_list()
    ]
    # The Perron root is simple, so it stays with one factor for as long as the block is
    # irreducible. Moving off the given values avoids the edges, where it need not be.
    shrink = 1 - 1e-4 * np.sqrt(np.arange(1, len(values) + 1) / len(values) if values else [])
    inside = {k: v * s if v else 1 - s for (k, v), s in zip(values.items(), shrink, strict=True)}
    chosen = max(factors, key=lambda factor: np.roots(numbers(factor, inside)).real.max())
    return _largest_root(chosen) if len(chosen) - 1 <= most else None


def _largest_root(coefficients: list[sympy.Expr]) -> sympy.Expr | None:
    """The largest root of a polynomial of the form (x − a)ⁿ − b, as every quadratic is, or None."""
    degree, x = len(coefficients) - 1, sympy.Dummy()
    rational, meanings = as_rational(coefficients)
    centre = sympy.cancel(-rational[1] / (degree * rational[0]))
    shifted = sympy.Poly(rational, x).to_field().monic().compose(sympy.Poly(x + centre, x))
    _, *middle, last = shifted.all_coeffs()
    if any(coefficient != 0 for coefficient in middle):
        return None
    radical = sympy.root(tidy(-last.xreplace(meanings)), degree)
    return tidy(centre.xreplace(meanings)) + radical
