"""The value of a parameter at which R0 = 1, and the curve R0 = 1 over two parameters."""

import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import InputError, SeasonalWarning, SolveError
from ..models.base import Model
from ..models.named.base import NamedModel
from ..models.periodic_matrix import is_projection
from ..models.spec.amounts import amounts_in
from ..numerics.attempts import Attempt, Estimate, Use, value_or_raise
from ..numerics.checks import concrete, is_traced, whole_number
from ..numerics.driver import cascade, worthwhile
from ..numerics.roots import implicit_root
from ..numerics.types import Code, Numbers, Real, RealLike
from ..status import Method, Status
from ..thresholds import api
from ..thresholds.families import linear_model
from .crossings import MOST_CROSSINGS, Crossings, find_crossings
from .family import Buildable, Family, bounds_of, family_of, require_untraced
from .sweeps.design import design_of
from .sweeps.machine import thread_count

if TYPE_CHECKING:
    import xarray as xr

_BATCH = 16
# How far from 1 a solve at the root may be: ten times the tolerance of R0.
_RESIDUAL = 1e-7


class _Excess(eqx.Module):
    """R0 − 1 in the first parameter of `family`, with the others at `held`.

    A projection has no R0, and exp(r) stands in for it: that crosses 1 at the same threshold.
    """

    family: Family
    held: tuple[Numbers, ...]
    after: int = eqx.field(static=True)

    def model(self, x: Real) -> Model:
        model = self.family((x, *self.held))
        if not self.after:
            return model
        assert isinstance(model, NamedModel)
        return _once_intervened(model, self.after)

    def __call__(self, x: Array, first_only: bool) -> tuple[Array, Code]:
        model = linear_model(self.model(x))
        if is_projection(model):
            rate = api.estimate(model, "growth_rate")
            dies = rate.status == Status.NO_TRANSMISSION  # r is −∞, as at a bound of 0 seeds.
            status = jnp.where(dies, Status.OK.value, rate.status)
            return jnp.where(dies, -1.0, jnp.expm1(rate.value)), status
        attempts = worthwhile(api.attempts(model, "R0"), Use.REPEATEDLY)
        found = cascade(attempts[:1] if first_only else attempts, model)
        return found.value - 1, found.status

    @property
    def label(self) -> str:
        """What crosses 1, for messages."""
        point = np.zeros(len(self.family.names))  # Traced, so no value can be refused.
        shapes = eqx.filter_eval_shape(lambda x: linear_model(self.family(x)), point)
        return "exp(r)" if is_projection(shapes) else "R0"


def critical_value(
    model: Buildable, parameter: str, bounds: tuple[float, float], *, after: int | None = None
) -> Array:
    """The value of `parameter`, in its own unit and within `bounds`, at which R0 = 1.

    For a matrix model with a `projection`, which has no R0, it is the value at which r = 0.

    It is differentiable in every other parameter. Where R0 does not cross 1, or does so more than
    once, the call raises and says where; under `jit` or `vmap` the result is then NaN.

    R0 is taken with the values in force after intervention number `after`, or before any if that
    is 0. By default it is 0, unless `parameter` acts only through interventions, as a lockdown's
    strength does: it is then the first one that uses the parameter.

    >>> model = sj.load_model("seis_fixed_latency")
    >>> round(float(sj.critical_value(model, "mean_r0", (0.5, 2))), 6)
    1.06021
    """
    excess = _Excess(family_of(model, [parameter]), (), intervention_for(model, parameter, after))
    pair = bounds_of(parameter, bounds)
    found = _search(lax.stop_gradient(excess), lax.stop_gradient(pair))
    if concrete(found.status) is not None:
        _raise_unless_single(excess, *jax.tree.map(concrete, (found, pair)))
    if not is_traced((excess, pair)):  # Nobody can ask for derivatives, so none are compiled.
        return found.roots[0]
    attempts = [Attempt(_pin, "forward", settings=(first_only,)) for first_only in (True, False)]
    pinned = cascade(attempts, (excess, found.roots[0], _status(found)))
    return value_or_raise(pinned, f"the critical value of {parameter}")


def threshold_curve(
    model: Buildable,
    parameter: str,
    bounds: tuple[float, float],
    along: Mapping[str, RealLike],
    *,
    after: int | None = None,
) -> "xr.Dataset":
    """The values of `parameter` at which R0 = 1, for each value of one other parameter.

    `along` maps that other parameter to its values. The result's variable `parameter`, in its own
    unit, has that dimension and "crossing", along which the roots ascend and NaN fills the rest.
    "crossings" counts them, and "status" marks where there is none or more than one, as a warning
    does. `bounds` and `after` are those of `critical_value`.

    >>> model = sj.load_model("seis_fixed_latency")
    >>> curve = sj.threshold_curve(model, "mean_r0", (0.5, 2), along={"eps": [0, 0.5]})
    >>> curve["mean_r0"].sel(crossing=1).values.round(6).tolist()
    [1.0, 1.06021]
    """
    import xarray as xr

    columns = design_of(along).columns
    names = [parameter, *columns, "crossing", "crossings", "status"]
    if len(columns) != 1 or len(set(names)) < len(names):
        raise InputError(
            f"along must give the values of one parameter other than {parameter!r}, and neither "
            "can be called 'crossing', 'crossings' or 'status'."
        )
    ((other, values),) = columns.items()
    family, pair = family_of(model, [parameter, other]), bounds_of(parameter, bounds)
    require_untraced((family, pair))
    after = intervention_for(model, parameter, after)

    def search(value: float) -> tuple[Crossings, Array]:
        found = _search(_Excess(family, (np.asarray(value),), after), pair)
        return jax.device_get((found, _status(found)))

    label = _Excess(family, (), after).label
    first = search(values[0])  # Alone, so that the threads do not each compile it.
    with ThreadPoolExecutor(thread_count()) as pool:
        rows = [first, *pool.map(search, values[1:])]
    status = np.array([code for _, code in rows], np.int8)
    counts = np.array([int(found.number) if found.status == Status.OK else 0 for found, _ in rows])
    width = int(np.clip(counts.max(), 1, MOST_CROSSINGS))
    roots = np.where(counts[:, None] > 0, [found.roots[:width] for found, _ in rows], np.nan)
    for code in map(Status, np.unique(status[status != Status.OK])):
        chosen = values[status == code]
        where = f"{len(chosen)} of {len(values)} values of {other} (the first is {chosen[0]:.6g})"
        several = "R0 crosses 1 more than once within the bounds. The result has each crossing."
        reason = several if code is Status.SEVERAL_CROSSINGS else code.message
        if code in (Status.NO_CROSSING, Status.SEVERAL_CROSSINGS):
            reason = reason.replace("R0", label)
        warnings.warn(f"At {where}: {reason}", SeasonalWarning, stacklevel=2)
    return xr.Dataset(
        {parameter: ((other, "crossing"), roots), "crossings": (other, counts)}
        | {"status": (other, status)},
        {other: values, "crossing": np.arange(1, width + 1)},
        {"bounds": pair.tolist(), "after": after, "crossing_of": label},
    )


def intervention_for(model: Buildable, parameter: str, after: int | None = None) -> int:
    """The number of the intervention after which R0 is taken, or 0 for before them all."""
    interventions = model.spec.table.interventions if isinstance(model, NamedModel) else []
    if after is not None:
        return whole_number(after, "after (an intervention's number)", 0, len(interventions))
    if not interventions or not isinstance(model, NamedModel):
        return 0
    spec, table, parameter = model.spec, model.spec.table, parameter.partition("[")[0]
    body = [*table.forcing.values(), *(table.flows or {}).values(), table.renewal, table.matrices]
    body += [
        *table.moves,
        *(x for pulse in table.pulses for x in (pulse.at, *pulse.flows.values())),
    ]
    amounts = (amount for _, amount in amounts_in(body) if amount in spec.expressions)
    if parameter in spec.sources(amounts):
        return 0
    uses = [parameter in spec.sources(each.set.values()) for each in interventions]
    return uses.index(True) + 1 if any(uses) else 0


def _once_intervened(model: NamedModel, number: int) -> Model:
    """The model with the values in force from that intervention on, and no intervention left."""
    times = model.intervention_times()
    values = model.parameters_after(times <= times[number - 1])
    if hasattr(model, "linear"):
        return model.linear(values)
    # Left in, they would be applied to those values a second time when the model is checked.
    changes: dict[str, Any] = {"interventions": [], "fit": None}
    return type(model)(**model.data_with(values) | changes)


def _search(excess: _Excess, pair: Numbers) -> Crossings:
    """All crossings. The slower methods for R0 are compiled only if a scan needs them."""
    attempts = [Attempt(_scan, settings=(first_only,)) for first_only in (True, False)]
    outcome = cascade(attempts, (excess, pair))
    found = outcome.value
    return found._replace(status=jnp.where(outcome.succeeded, found.status, outcome.status))


def _scan(subject: tuple[_Excess, Array], first_only: bool) -> Estimate:
    excess, (low, high) = subject

    def at_points(x: Array) -> tuple[Array, Array]:
        return lax.map(lambda x: excess(x, first_only), x, batch_size=_BATCH)

    found = find_crossings(at_points, low, high)
    # Any other failure travels in the value, so that the place where it happened is not blanked.
    retry = first_only & (found.status == Status.NOT_CONVERGED)
    status = jnp.where(retry, Status.NOT_CONVERGED.value, Status.OK.value)
    return Estimate(found, 0.0, status, Method.NONE)


def _status(found: Crossings) -> Array:
    return jnp.select(
        [found.status != Status.OK, found.number == 0, found.number > 1],
        [found.status, Status.NO_CROSSING.value, Status.SEVERAL_CROSSINGS.value],
        Status.OK.value,
    ).astype(jnp.int32)


def _pin(subject: tuple[_Excess, Array, Array], first_only: bool) -> Estimate:
    """The root with its derivatives, once a solve there has confirmed it."""
    excess, root, searched = subject
    residual, status = lax.stop_gradient(excess)(lax.stop_gradient(root), first_only)
    status = jnp.where(jnp.abs(residual) > _RESIDUAL, Status.NOT_CONVERGED.value, status)
    value = implicit_root(lambda x: excess(x, first_only)[0], root)
    return Estimate(value, 0.0, jnp.where(searched == Status.OK, status, searched), Method.NONE)


def _raise_if_jumping(excess: _Excess, x: float, nearby: float) -> None:
    name = excess.family.names[0]
    try:
        (value, slope), beside = (
            jax.jvp(lambda x: excess(x, False)[0], (x,), (1.0,)),
            excess(jnp.asarray(nearby), False)[0],
        )
    except InputError:
        return
    if np.isnan(slope) and value * beside < 0:
        raise SolveError(
            f"No value of {name} gives R0 = 1: R0 jumps from {value + 1:.6g} to {beside + 1:.6g} "
            f"at {name} = {x:.6g}, and has no derivative there. The least change leads to "
            "another disease-free state in the long run. Study the final size instead."
        )


def _raise_unless_single(excess: _Excess, found: Crossings, pair: Numbers) -> None:
    name, status = excess.family.names[0], Status(int(found.status))
    span = f"for {name} from {pair[0]:.6g} to {pair[1]:.6g}"
    for end, other in (pair, pair[::-1]):
        near = found.failed_at if status is not Status.OK else found.roots[0]
        if abs(near - end) < 1e-6 * abs(other - end):
            _raise_if_jumping(excess, end, end + 1e-4 * (other - end))
    label = excess.label
    if status is not Status.OK:
        opening = f"Cannot search {span}, because {label} fails at {name} = {found.failed_at:.6g}"
        try:
            excess.model(found.failed_at)
        except InputError as error:
            raise InputError(f"{opening}: {error} Narrow the bounds.") from None
        raise status.exception(f"{opening}: {status.message}")
    least, greatest = found.least + 1, found.greatest + 1
    if greatest - least <= _RESIDUAL * greatest:
        raise SolveError(
            f"There is no crossing to find: {label} is {least:.6g} {span}, whatever its value. "
            f"Choose a parameter that {label} depends on."
        )
    if found.number == 0:
        raise SolveError(
            f"There is no crossing of {label} = 1 {span}: {label} stays between {least:.6g} and "
            f"{greatest:.6g}. Widen the bounds."
        )
    if found.number > 1:
        places = ", ".join(f"{root:.6g}" for root in found.roots[: int(found.number)])
        raise SolveError(
            f"{label} crosses 1 more than once {span}: at {places}. "
            "Narrow the bounds to one crossing."
        )
