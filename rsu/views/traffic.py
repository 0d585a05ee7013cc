"""An engineer's part of the report: each intersection's delay, queues and throughput."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from rsu.flows import Flow, Flows, approach_of, warning
from rsu.layout import Layout
from rsu.views import charts
from rsu.views.findings import Findings

MAX_PLACES = 12
MAX_WARNINGS = 12

_MAX_STRIPS = 8
_KINDS = {
    "slot": "on a slot",
    "rider": "riding a green",
    "unconnected": "unconnected",
}


class Group(NamedTuple):
    """Rows of a table, under a row that sums them."""

    name: str
    flow: Flow
    rows: list[tuple[str, Flow]]


class Sheet(NamedTuple):
    name: str
    flows: Flows
    groups: list[Group]
    course: charts.Course | None
    has_turns: bool


class Alert(NamedTuple):
    intersection: str
    when: str
    sentence: str


def sheets(found: Findings, flows: Mapping[str, Flows]) -> list[Sheet]:
    """Of the busiest intersections, and first of those that are overloaded."""
    shown = []
    names = sorted(flows, key=lambda it: (not flows[it].overloads, -flows[it].vehicles.demand, it))
    for name in names[:MAX_PLACES]:
        its, layout = flows[name], found.layouts[name]
        assert layout is not None
        times = {it: found.censuses[name].times(it) for it in its.by_approach}
        longest = sorted(times, key=lambda it: -its.by_approach[it].longest_queue)[:_MAX_STRIPS]
        course = charts.course(times, [it for it in times if it in longest])
        shown.append(Sheet(name, its, _groups(layout, its), course, len(layout.movements) > 1))
    return shown


def alerts(found: Findings, flows: Mapping[str, Flows]) -> list[Alert]:
    """The longest queue first."""
    overloads = [(name, it) for name, its in flows.items() for it in its.overloads]
    overloads.sort(key=lambda each: each[1].crossed - each[1].arrived)
    return [
        Alert(name, charts.span_text(it.from_ms, it.to_ms) + found.zone, warning(it))
        for name, it in overloads
    ]


def _groups(layout: Layout, flows: Flows) -> list[Group]:
    driven, walked = defaultdict(list), []
    for name, flow in flows.by_movement.items():
        if name in layout.movements and layout.movements[name].crossing:
            walked.append((name, flow))
        else:
            driven[approach_of(layout, name)].append((name, flow))
    groups = [
        Group(name, flow, [] if [it for it, _ in driven[name]] == [name] else driven[name])
        for name, flow in flows.by_approach.items()
    ]
    kinds = [(_KINDS[kind], flow) for kind, flow in flows.by_kind.items() if kind in _KINDS]
    mixed = not flows.by_kind.keys() <= {"slot", "pedestrian"}
    if len(groups) > 1 or mixed:
        groups.append(Group("all vehicles", flows.vehicles, kinds if mixed else []))
    if "pedestrian" in flows.by_kind:
        groups.append(Group("on foot", flows.by_kind["pedestrian"], walked))
    return groups
