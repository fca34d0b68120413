"""`seasonal-jax summary`."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...display import known_digits
from ...status import Status
from ..common import (
    JsonOption,
    ModelArgument,
    PlotOption,
    SetOption,
    check_plot,
    open_model,
    print_json,
    print_table,
    solving,
)

if TYPE_CHECKING:
    from ...analysis.summary import Summary
    from ...models.named.base import NamedModel
    from ...numerics.types import Real

_TITLES = {"R0": "R0", "growth_rate": "growth rate", "final_size": "final size"}
_MOST_GROUPS = 18


def command(
    model: ModelArgument,
    settings: SetOption = None,
    until: Annotated[
        float | None, typer.Option(metavar="T", help="Count infections up to this time.")
    ] = None,
    among: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Count infections into this compartment. Repeatable."),
    ] = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
) -> None:
    """Give R0, the growth rate, the final size and their elasticities."""
    check_plot(plot)
    loaded = open_model(model, settings)
    from ...analysis.summary import summarise

    with solving(model):
        summary = summarise(loaded, until, among or None)
        if plot is not None and summary.failure is None:
            from ...plots.style import save
            from ...plots.summary import plot_summary

            save(plot_summary(summary, Path(model).stem, loaded), plot)
        if as_json:
            print_json(_as_data(summary, loaded) | {"until": until, "among": among or None})
        else:
            print_table(f"Summary of {model}", _results(summary, loaded, until, among))
            _print_elasticities(summary, loaded)
            _print_groups(summary)
        if summary.failure is not None:
            raise summary.failure


def _as_data(summary: "Summary", model: "NamedModel") -> dict[str, object]:
    findings, (doubling, _) = summary.findings, summary.doubling_time or (0.0, 0.0)
    by_quantity = {
        field: {name: getattr(findings.get(name), field, None) for name in _TITLES}
        for field in ("value", "error", "method", "gradient", "elasticity")
    }
    values = by_quantity.pop("value")
    return values | {
        "R_at_start": summary.at_start,
        "averaged_R0": values["R0"] if model.period is None else summary.averaged,
        "growth_factor": _growth_factor(summary, model),
        "doubling_time": doubling if doubling > 0 else None,
        "halving_time": -doubling if doubling < 0 else None,
        **by_quantity,
        "status": {name: finding.status.name for name, finding in findings.items()},
        "missing": summary.reasons,
        "notes": summary.notes,
        "groups": {name: groups._asdict() for name, groups in summary.groups.items()},
        "new_infections": getattr(model, "new_infections", None),
        "time_unit": model.time_unit,
        "parameters": model.parameters,
    }


def _growth_factor(summary: "Summary", model: "NamedModel") -> float | None:
    """λ over one whole period, for a matrix model."""
    if not hasattr(model.spec, "matrices") or "growth_rate" not in summary.findings:
        return None
    exponent = summary.findings["growth_rate"].value * float(model.period or 1)
    return math.exp(exponent) if exponent < 709 else math.inf


def _results(
    summary: "Summary", model: "NamedModel", until: float | None, among: Sequence[str] | None
) -> list[tuple[str, str]]:
    def shown(name: str, remark: str = "") -> str:
        if (finding := summary.findings.get(name)) is None:
            if name != "R0" and summary.reasons[name] == summary.reasons.get("R0"):
                return "none, for the same reason"
            return "none: " + summary.reasons[name].replace("`until`", "--until")
        return known_digits(finding.value, finding.error, 8) + remark

    unit = model.time_unit or ("step" if hasattr(model.spec, "matrices") else None)
    rows = [("R0", shown("R0"))]
    if (number := summary.findings.get("R0")) is not None:
        if summary.at_start is not None and not math.isclose(
            summary.at_start, number.value, rel_tol=1e-7
        ):
            rows.append(("R at the start", f"{summary.at_start:.7g}"))
        if model.period is not None:
            rows.append(("R0 with seasons averaged", _averaged(summary)))
    rows.append(("growth rate", shown("growth_rate", f" per {unit or 'unit of time'}")))
    if (factor := _growth_factor(summary, model)) is not None:
        rows.append(("growth factor", f"{factor:.8g} over the period of {model.period:g} {unit}s"))
    if summary.doubling_time is not None:
        time, error = summary.doubling_time
        length = known_digits(abs(time), error, 6) + (f" {unit}s" if unit else "")
        rows.append(("doubling time" if time > 0 else "halving time", length))
    limits = f" in {', '.join(among)}" if among else ""
    limits += "" if until is None else f" up to t = {until:.10g}"
    rows.append(("final size", shown("final_size", limits)))
    if hasattr(model, "new_infections"):
        rows.append(("new infections", textwrap.shorten(", ".join(model.new_infections), 2000)))
    if hasattr(model, "flows") and "never end" in summary.reasons.get("final_size", ""):
        rows.append(("note", "For what follows the invasion, run `seasonal-jax cycle`."))
    rows += [("note", note) for note in summary.notes]
    if model.spec.table.interventions and number is not None:
        rows.append(("note", "R0 and the growth rate are those before any intervention."))
    if any(finding.status is Status.TIE for finding in summary.findings.values()):
        rows.append(("note", f"Here {Status.TIE.message}"))
    return [
        ("" if index else label, line)
        for label, text in rows
        for index, line in enumerate(textwrap.wrap(text, 72, break_on_hyphens=False))
    ]


def _averaged(summary: "Summary") -> str:
    if summary.averaged is None:
        return "none"
    true = summary.findings["R0"]
    text = known_digits(summary.averaged, true.error, 8)
    if abs(summary.averaged - true.value) <= 1e-8 * true.value:
        return f"{text} (the same)"
    gap = f"{100 * (summary.averaged / true.value - 1):+.3g}%" if true.value else "too high"
    wrong_side = (summary.averaged - 1) * (true.value - 1) < 0
    return f"{text} ({gap}{', and on the wrong side of 1' * wrong_side})"


def _size(value: "Real") -> str:
    shape = getattr(value, "shape", ())
    return " × ".join(map(str, shape)) + " entries" if shape else f"{value:.6g}"


def _print_groups(summary: "Summary") -> None:
    for name, (labels, sizes, shares) in summary.groups.items():
        cells = [
            [label, f"{size:.5g}", f"{share:.1%}" if math.isfinite(share) else ""]
            for label, size, share in zip(labels, sizes, shares, strict=True)
        ]
        title = f"\nFinal size by {name}, and as a share of the group at the start"
        if len(cells) > _MOST_GROUPS:
            title += f" ({_MOST_GROUPS} of {len(cells)}; --json gives all)"
            cells = [cells[k * (len(cells) - 1) // (_MOST_GROUPS - 1)] for k in range(_MOST_GROUPS)]
        height = -(-len(cells) // 3) if len(cells) > 4 else len(cells)
        print_table(
            title, [[x for cell in cells[row::height] for x in cell] for row in range(height)]
        )


def _print_elasticities(summary: "Summary", model: "NamedModel") -> None:
    def shown(elasticity: float) -> str:
        # Gradients are good to 1e-5, and elasticities near 0 to 1e-7.
        return " undefined" if math.isnan(elasticity) else f"{round(elasticity, 6) + 0.0: .4g}"

    rows = [
        [name, _size(value), *(shown(f.elasticity[name]) for f in summary.findings.values())]
        for name, value in model.parameters.items()
    ]
    if rows:
        header = ["parameter", "value", *(f" {_TITLES[name]}" for name in summary.findings)]
        print_table("\nElasticities: the % change for a 1% rise in each parameter", rows, header)
        if summary.doubling_time is not None and summary.doubling_time[0] < 0:
            typer.echo("  The growth rate is below 0: a positive elasticity speeds the decline.")
