"""Which folder of methods serves which kind of model."""

import importlib
from types import ModuleType

from ..errors import InputError
from ..models.base import Model

# By class name, so that a renewal model is solved without importing SymPy or diffrax.
_FOLDERS = {
    "Renewal": "renewal",
    "LinearODE": "ode",
    "Compartments": "ode",
    "PeriodicMatrix": "discrete",
    "MultiTypeRenewal": "multitype",
    "InfectionAge": "multitype",
}


def linear_model(model: Model) -> Model:
    """The model that a named renewal or matrix model describes; any other model as it is."""
    return model.linear() if isinstance(model, Model) and hasattr(model, "linear") else model


def family(model: object, module: str) -> ModuleType:
    """The module "methods", "modes" or "generations" that serves a linear or compartment model."""
    for kind in type(model).__mro__:
        if kind.__name__ in _FOLDERS:
            return importlib.import_module(f".{_FOLDERS[kind.__name__]}.{module}", __package__)
    raise InputError(
        f"Expected a model, such as sj.Renewal(kernel, forcing) or sj.load_model(path), "
        f"but got {model!r:.80}."
    )
