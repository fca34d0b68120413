"""Print formulas so that a user's names stay names."""

import re
import unicodedata

import sympy
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"}
_GREEK = (greek_letters_set - {"omicron"}) | _CAPITALS
_ESCAPES = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"} | {
    c: f"\\{c}" for c in "_{}$&#%"
}


class _Text(StrPrinter):
    def _print_ImaginaryUnit(self, _: sympy.Expr) -> str:
        return "1j"  # SymPy's I would pass for the compartment

    def _print_MatrixBase(self, matrix: sympy.MatrixBase) -> str:
        return str(self._print(matrix.tolist()))


class _Latex(LatexPrinter):
    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        return latex_name(symbol.name)

    def _hprint_Function(self, name: str) -> str:
        return latex_name(name) if name.startswith("phi") else super()._hprint_Function(name)


def as_text(expression: sympy.Basic) -> str:
    """The expression on one line."""
    return str(_Text().doprint(expression))


def as_latex(expression: sympy.Basic) -> str:
    """The expression as LaTeX mathematics."""
    settings = {"imaginary_unit": "ri", "mat_str": "array", "mul_symbol": r"\,"}
    return str(_Latex(settings).doprint(expression))


def latex_text(text: str) -> str:
    """Words as text within mathematics."""
    return rf"\text{{{''.join(_ESCAPES.get(character, character) for character in text)}}}"


def latex_name(name: str) -> str:
    """`beta_h` as β with the subscript h. SymPy would read `local` as a calligraphic `lo`."""
    match = re.fullmatch(r"([^\W\d_]+)(?:_(.+)|(\d.*))?", unicodedata.normalize("NFKC", name))
    if match is None:
        return _word(name)
    subscript = match[2] or match[3]
    return _word(match[1]) + (f"_{{{_word(subscript)}}}" if subscript else "")


def _word(word: str) -> str:
    if word in _GREEK:
        return f"\\{word}"
    if len(word) == 1 and word.isascii() and word.isalnum():
        return word
    letters = "".join(map(_letter, word))
    return letters if len(word) == 1 else rf"\mathrm{{{letters}}}"


def _letter(character: str) -> str:
    if character.isascii():
        return _ESCAPES.get(character, character)
    match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    name = match[2].lower().replace("lamda", "lambda") if match else ""
    name = name.capitalize() if match and match[1] == "CAPITAL" else name
    return f"{{\\{name}}}" if name in _GREEK else rf"\text{{{character}}}"
