"""Build the right kind of model from the data of a model file."""

from pathlib import Path
from typing import Any

from ...errors import InputError
from ..spec.arrays import with_files_read
from ..spec.messages import fault, validate, where
from .base import NamedModel


def from_description(data: dict[str, Any], folder: Path | None = None) -> NamedModel:
    """The model with these keys, such as a parsed file or another model's `description`.

    The files that it names are sought from `folder`.
    """
    table = with_files_read(validate(data), folder)
    kinds = [key for key in ("flows", "renewal", "matrices") if getattr(table, key) is not None]
    if len(kinds) != 1:
        found = " and ".join(where((kind,)) for kind in kinds) or "none"
        raise InputError(
            f"A model has exactly one of [flows], [renewal] and [matrices], but this has {found}."
        )
    # Each kind is imported when it is met, because compartments bring in SymPy.
    if kinds == ["flows"]:
        from .compartments import Compartments

        return Compartments(**table.as_data())
    for key in (
        "initial",
        "infected",
        "new_infections",
        "disease_free",
        "strata",
        "moves",
        "pulses",
    ):
        if key in table.as_data():
            raise fault((key,), f"This belongs with [flows], not with [{kinds[0]}]. Remove it.")
    values: Any = table.parameters
    if kinds == ["renewal"]:
        from .renewal import NamedRenewal, RenewalSpecification

        return NamedRenewal(RenewalSpecification.of(table), values)
    from .matrix import MatrixSpecification, NamedMatrix

    return NamedMatrix(MatrixSpecification.of(table), values)
