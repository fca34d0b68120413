"""`seasonal-jax formula`."""

from typing import Annotated

import typer

from ..common import JsonOption, ModelArgument, SetOption, open_model, print_json, solving


def command(
    model: ModelArgument,
    latex: Annotated[bool, typer.Option("--latex", help="Write the formulas in LaTeX.")] = False,
    order: Annotated[
        int, typer.Option(metavar="N", help="The highest power of the sinusoid's amplitude.")
    ] = 2,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Derive closed forms: F, V, R0, r and their series in the amplitude."""
    from ...formulas.closed_form.formula import formula
    from ...symbolic.printing import as_text

    loaded = open_model(model, settings)
    with solving(model):
        formulas = formula(loaded, order)
    if as_json:
        written = {
            key: formulas.latex(key) if latex else as_text(formulas[key]) for key in formulas
        }
        print_json(written | {"notes": formulas.notes})
    elif latex:
        comments = [f"% {note}" for note in formulas.notes]
        typer.echo("\n".join([*comments, r"\[", formulas.latex(), r"\]"]))
    else:
        typer.echo(repr(formulas))
