"""Slots against the rivals, over several seeds."""

from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any, TypeVar

from msgspec import Struct

from rsu.sumo.rivals import OWN_LIGHTS
from rsu.sumo.summary import Journeys, worst

_Result = TypeVar("_Result", bound=Journeys)
_COMBINE: dict[str, Any] = {"mean": fmean, "p95": fmean, "max": max, "min": min}


class Comparison(Struct, frozen=True):
    """`delay_saved` is the share of the best signal's mean delay that slots save, and
    `delay_saved_by_slots` is the same for our own lights."""

    rivals: dict[str, Journeys]
    best_signal: str
    delay_saved: float | None
    delay_saved_by_slots: float | None


def pooled(results: Sequence[_Result]) -> _Result:
    """Counts are summed over the runs. Other figures are their mean, their most or their least."""
    fields: dict[str, Any] = {}
    for name in results[0].__struct_fields__:
        values = [value for result in results if (value := getattr(result, name)) is not None]
        if name.endswith("delay_s") and any(r.vehicles and r.mean_delay_s is None for r in results):
            fields[name] = None  # A run that locked has none, and must not drop out of the mean.
        elif combine := _COMBINE.get(name.partition("_")[0]):
            fields[name] = round(combine(values), 3) if values else None
        elif name == "verdict":
            fields[name] = worst(values)
        elif isinstance(values[0], dict):
            fields[name] = dict(sum(map(Counter, values), Counter[str]()).most_common())
        else:
            fields[name] = sum(values, type(values[0])())
    return type(results[0])(**fields)


def compare(
    ours: Sequence[Journeys], rivals: Mapping[str, Sequence[Journeys]], signals: Sequence[str]
) -> Comparison:
    """Each sequence has a result for each seed."""
    means = {name: pooled(results) for name, results in rivals.items()}
    best = min(signals, key=lambda name: means[name].mean_delay_s or 0.0)
    own_s = pooled(ours).mean_delay_s

    def saved(rival: str) -> float | None:
        rival_s = means[rival].mean_delay_s if rival in means else None
        return round(1 - own_s / rival_s, 3) if own_s and rival_s else None

    return Comparison(means, best, saved(best), saved(OWN_LIGHTS))
