"""The keys of a model file, and the type of each."""

import datetime
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    StrictBool,
    WrapValidator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from ...errors import suggest
from ...symbolic.parser import parse

MAX_COMPARTMENTS = 2000
MAX_FLOWS = 20_000
MAX_NAMES = 20_000
MAX_INTERVENTIONS = 1000
MAX_LIST = 10_000
MAX_STRATA = 6
MAX_TABLE, MAX_SERIES = 1500, 100_000


def _float(value: object, wanted: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"It must be {wanted}, but is {value!r:.60}.")
    if not abs(value) <= 1e308:
        raise ValueError(f"It must be a finite number, but is {value!r:.20}.")
    return float(value)


def _parameter(value: object) -> float:
    if not isinstance(value, str):
        return _float(value, "a number")
    if re.fullmatch(r"\s*[-+]?[0-9.]*,[0-9.,]+([eE][-+]?[0-9]+)?\s*", value):
        remedy = f"Write it without quotes, with a decimal point: {value.replace(',', '.')}"
    elif _is_date(value) and re.search(r"\b(19|20)\d\d\b", value):
        remedy = "For a date, give the number of days since the model's origin."
    elif (expression := parse(value)).names:
        remedy = "An expression in other names belongs in [definitions]."
    else:
        return float(expression.evaluate({}))
    raise ValueError(f"It must be a number, but is the text {value!r:.60}. {remedy}")


def _is_date(value: object) -> bool:
    """Both "2020-03-16" and "16/03/2020" would pass for arithmetic."""
    return isinstance(value, str) and bool(re.fullmatch(r"\s*\d+([-/.])\d+\1\d+\s*", value))


def _amount(value: object) -> float | str:
    return value if isinstance(value, str) else _float(value, "a number or an expression in quotes")


def _bound(value: object) -> float | str | None:
    return None if value in (None, math.inf, -math.inf) else _amount(value)


def _date(value: object) -> datetime.date:
    try:
        moment = datetime.datetime.fromisoformat(str(value))
    except ValueError:
        moment = None
    if moment is None or moment.time() != datetime.time() or isinstance(value, int | float):
        raise ValueError(f"It must be a date such as 2020-03-15, but is {value!s:.60}.")
    return moment.date()


def _moment(value: object) -> datetime.date | float | str:
    return _date(value) if _is_date(value) or isinstance(value, datetime.date) else _amount(value)


def _listed(value: object) -> object:
    return [value] if isinstance(value, str | dict) else value


def _as_labels(value: object) -> object:
    return [str(x) if type(x) is int else x for x in value] if isinstance(value, list) else value


def _stratum(value: object) -> int | list[str]:
    labels = _as_labels(value)
    if type(value) is int and 1 <= value <= MAX_LIST:
        return value
    if (
        isinstance(labels, list)
        and labels
        and all(isinstance(x, str) and x.strip() for x in labels)
    ):
        return labels
    raise ValueError(
        f'It must be a list of labels such as ["0-4", "5+"], or a count from 1 to {MAX_LIST:,}, '
        f"but is {value!r:.60}."
    )


def _nested(value: object) -> object:
    if not isinstance(value, list):
        return _amount(value)
    return value if all(type(x) is float and x - x == 0 for x in value) else [*map(_nested, value)]


def _list(value: object) -> object:
    if not isinstance(value, list | None):
        raise ValueError(f"It must be a list in square brackets, but is {value!r:.60}.")
    return value and _nested(value)


def _pair_as_bounds(value: Any) -> Any:
    is_pair = isinstance(value, list) and len(value) == 2
    return {"min": value[0], "max": value[1]} if is_pair else value


Amount = Annotated[Any, PlainValidator(_amount)]
Amounts = Annotated[list[Amount], Field(max_length=MAX_LIST)]
Names = Annotated[list[str], BeforeValidator(_listed)]


class Table(BaseModel):
    """A table whose unknown keys are errors that suggest the right one."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @classmethod
    def known_keys(cls) -> list[str]:
        """The keys as a file spells them."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    def as_data(self) -> dict[str, Any]:
        """Plain data that JSON can hold, and that validates to this table again."""
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: object) -> object:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.known_keys():
                context = {"key": key, "remedy": suggest(key, cls.known_keys())}
                raise PydanticCustomError("unknown_key", "This key is unknown.", context)
        return data


class SinusoidTable(Table):
    type: Literal["sinusoid"]
    amplitude: Amount
    peak: Amount = 0.0


class HarmonicsTable(Table):
    type: Literal["harmonics"]
    cos: Amounts = Field(default_factory=list)
    sin: Amounts = Field(default_factory=list)


class StepsTable(Table):
    type: Literal["steps"]
    starts: Amounts
    values: Amounts


class PointsTable(Table):
    """A table or a series. Once a model is built, a file's points stand in `times` and `values`."""

    type: Literal["table", "series"]
    times: Annotated[Any, PlainValidator(_list)] = None
    values: Annotated[Any, PlainValidator(_list)] = None
    interpolation: Literal["linear", "cubic"] = "linear"
    by: str | None = None
    file: str | None = None
    column: str | None = None
    where: dict[str, Any] | None = None
    bins: Annotated[int, Field(strict=True, ge=2, le=MAX_TABLE)] | None = None
    time: str | None = None
    dates: str | None = None
    weeks: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    times_are: str | None = None
    dates_are: str | None = None


class MeanTable(Table):
    type: Literal["fixed", "exponential"]
    mean: Amount


class ShapeTable(Table):
    type: Literal["gamma", "weibull"]
    mean: Amount
    shape: Amount


class LogNormalTable(Table):
    type: Literal["lognormal", "log_normal"]
    mean: Amount
    sd: Amount


class HistogramTable(Table):
    type: Literal["histogram"]
    edges: Amounts
    weights: Amounts


ForcingTable = Annotated[
    SinusoidTable | HarmonicsTable | StepsTable | PointsTable, Field(discriminator="type")
]
StageTable = Annotated[
    MeanTable | ShapeTable | LogNormalTable | HistogramTable, Field(discriminator="type")
]
StageTables = Annotated[
    list[StageTable], Field(min_length=1, max_length=100), BeforeValidator(_listed)
]


class ArrayTable(Table):
    """An array over strata. Once a model is built, a file's entries stand in `values`."""

    by: Annotated[list[str], BeforeValidator(_listed), Field(min_length=1)]
    values: Annotated[Any, PlainValidator(_nested)] = None
    file: str | None = None
    column: str | None = None
    regroup: Literal["sum"] | None = None
    population: str | None = None
    reciprocal: StrictBool = False
    ages: Annotated[list[str], BeforeValidator(_as_labels)] | None = None


def _or_array(plain: Callable[[object], object]) -> WrapValidator:
    def validate(value: object, as_array: Callable[[object], object]) -> object:
        if isinstance(value, list):
            raise ValueError('An array names its stratum, as in { by = "age", values = [1, 2] }.')
        return as_array(value) if isinstance(value, dict) else plain(value)

    return WrapValidator(validate)


_AS_IT_IS = PlainSerializer(lambda x: x.as_data() if isinstance(x, Table) else x)
if TYPE_CHECKING:
    Parameter = float | ArrayTable
    Definition = float | str | ArrayTable
else:
    Parameter = Annotated[ArrayTable, _or_array(_parameter), _AS_IT_IS]
    Definition = Annotated[ArrayTable, _or_array(_amount), _AS_IT_IS]


class MoveTable(Table):
    along: str
    only: Names | None = None
    rate: Amount = None
    at: Amount = None
    share: Amount = None


class PulseTable(Table):
    at: Amount
    every: Amount = None
    flows: Annotated[dict[str, Amount], Field(min_length=1, max_length=MAX_FLOWS)]


class RenewalTable(Table):
    forcing: str | None = None
    contact_rate: Amount = None
    infectious: StageTables | None = None
    latent: StageTables | None = None
    mean_r0: Amount = None
    generation_time: StageTables | None = None
    population: Amount = None
    initial_infected: Amount = None
    immunity: Literal["lifelong", "none"] | None = None


class MatricesTable(Table):
    """`[matrices]`: `births` and `survival`, or else `projection`."""

    births: Annotated[list[list[Amounts]], Field(min_length=1)] | None = None
    survival: Annotated[list[list[Amounts]], Field(min_length=1)] | None = None
    projection: Annotated[list[list[Amounts]], Field(min_length=1)] | None = None


class InterventionTable(Table):
    at: Amount
    set: Annotated[dict[str, Amount], Field(min_length=1)]


class BoundsTable(Table):
    """Each bound is a number, an expression, or None where there is no bound."""

    min: Annotated[Any, PlainValidator(_bound)] = None
    max: Annotated[Any, PlainValidator(_bound)] = None


Likelihood = Literal["normal", "lognormal", "poisson", "negative_binomial"]


class ObservedTable(Table):
    """One of `[[fit.series]]`. With no `likelihood` it takes that of `[fit]`."""

    observe: str
    by: str | None = None
    scale: Amount = 1.0
    likelihood: Likelihood | None = None
    column: str | None = None
    where: dict[str, Any] | None = None


class FitTable(Table):
    """`[fit]`. `scale` is a number or an expression; `from_` and `to` may also be dates."""

    observe: str | None = None
    by: str | None = None
    scale: Amount = 1.0
    likelihood: Likelihood | None = None
    from_: Annotated[Any, PlainValidator(_moment)] = Field(None, alias="from")
    to: Annotated[Any, PlainValidator(_moment)] = None
    initial: Literal["cycle"] | None = None
    estimate: dict[str, Annotated[BoundsTable, BeforeValidator(_pair_as_bounds)]]
    series: Annotated[list[ObservedTable], BeforeValidator(_listed)] = Field(
        default_factory=list, max_length=100
    )

    @property
    def observed(self) -> dict[tuple[str | int, ...], ObservedTable]:
        """Each thing that is observed, by its key in the file."""
        if self.observe is not None:
            own = {key: getattr(self, key) for key in ("observe", "by", "scale", "likelihood")}
            return {("fit",): ObservedTable(**own)}
        return {
            ("fit", "series", index): each.model_copy(
                update={"likelihood": each.likelihood or self.likelihood}
            )
            for index, each in enumerate(self.series)
        }

    @property
    def is_single(self) -> bool:
        """Whether it fits one series, which the reader's options alone choose."""
        return self.by is None and not self.series


class ModelTable(Table):
    """A whole model file."""

    time_unit: Literal["day", "week", "month", "year"] | None = None
    period: Amount = None
    start: Amount = 0.0
    origin: Annotated[Any, PlainValidator(_date)] = None
    infected: Names | None = None
    new_infections: Names | None = None
    strata: dict[str, Annotated[Any, PlainValidator(_stratum)]] = Field(
        default_factory=dict, max_length=MAX_STRATA
    )
    parameters: dict[str, Parameter] = Field(default_factory=dict, max_length=MAX_NAMES)
    definitions: dict[str, Definition] = Field(default_factory=dict, max_length=MAX_NAMES)
    forcing: dict[str, ForcingTable] = Field(default_factory=dict, max_length=100)
    renewal: RenewalTable | None = None
    matrices: MatricesTable | None = None
    initial: dict[str, Amount] | None = Field(None, max_length=MAX_COMPARTMENTS)
    disease_free: dict[str, Amount] | None = None
    flows: dict[str, Amount] | None = Field(None, max_length=MAX_FLOWS)
    moves: list[MoveTable] = Field(default_factory=list, max_length=100)
    pulses: list[PulseTable] = Field(default_factory=list, max_length=50)
    interventions: list[InterventionTable] = Field(
        default_factory=list, max_length=MAX_INTERVENTIONS
    )
    fit: FitTable | None = None
