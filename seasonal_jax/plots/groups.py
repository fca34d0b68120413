"""Axes and colour scales for the groups of a stratum."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axis import Axis
from matplotlib.colors import Normalize

from .style import plain

_MOST_TICKS = 18
_LONGEST_LABEL = 20
# So many characters fit side by side under a panel.
_ACROSS = 42


def short(label: str) -> str:
    """A group's label, cut so that it cannot crowd out its panel."""
    return plain(label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…")


def name_groups(axis: Axis, labels: Sequence[str]) -> None:
    """Label the positions 0, 1, 2, …, or evenly spaced ones if there are many."""
    places = range(0, len(labels), math.ceil(len(labels) / _MOST_TICKS))
    texts = [short(labels[place]) for place in places]
    axis.set_ticks(places, texts, fontsize="small")
    if axis is axis.axes.xaxis and len(texts) * (1 + max(map(len, texts))) > _ACROSS:
        axis.set_tick_params(labelrotation=90)


def colour_scale(values: np.ndarray) -> tuple[str, Normalize]:
    """Pale at 0, red above and blue below. It has both sides only if the values have."""
    finite = values[np.isfinite(values)]
    low, high = finite.min(initial=0.0), finite.max(initial=0.0)
    reach = max(high, -low) or 1.0
    # A sign that only the solver's error gives must not cost half of the scale.
    if low > -1e-6 * reach:
        return "Oranges", Normalize(0, reach)
    if high < 1e-6 * reach:
        return "Blues_r", Normalize(-reach, 0)
    return "RdBu_r", Normalize(-reach, reach)
