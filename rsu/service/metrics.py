"""Prometheus metrics. They are read off the station at each scrape, and cost a report nothing."""

import contextlib
import logging
from collections.abc import Iterator, Mapping
from typing import get_args

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector

from rsu.errors import RunError
from rsu.protocol.messages import Action, Reason
from rsu.service.events import log
from rsu.service.station import Station

_COUNTS = {
    "received": "Messages from vehicles that the unit has read.",
    "ignored": "Retained reports, which are never answered.",
    "repeats": "Messages with a seq that had been answered before.",
    "holds": "Greens and walks booked.",
    "rounds": "Rounds planned.",
    "policy_faults": "Rounds in which the policy failed and serial stood in.",
}


class _StationCollector(Collector):
    def __init__(self, station: Station) -> None:
        self._station = station

    def collect(self) -> Iterator[Metric]:
        station = self._station
        counts, outbox = station.counts, station.outbox
        for name, text in _COUNTS.items():
            yield CounterMetricFamily(f"rsu_{name}", text, counts[name])
        answers = {
            status: counts[status] for status in ("pending", "granted", "released", "blocked")
        }
        reasons = {reason: counts[f"rejected.{reason}"] for reason in get_args(Reason)}
        answers["rejected"] = sum(reasons.values())
        yield _labelled("rsu_answers", "Answers, without repeats.", "status", answers)
        yield _labelled("rsu_rejections", "Rejections.", "reason", reasons)
        yield _labelled(
            "rsu_dropped", "Messages dropped unanswered.", "cause", station.inbox.dropped
        )
        commands = {action: counts[f"commands.{action}"] for action in get_args(Action)}
        yield _labelled("rsu_commands", "Operators' commands carried out.", "action", commands)
        yield CounterMetricFamily(
            "rsu_refused_commands", "Those refused.", station.chronicle.refused
        )
        shut = station.chronicle.shut.copy().values()
        yield CounterMetricFamily("rsu_connections", "Times online.", station.connections)
        yield SummaryMetricFamily(
            "rsu_commit_seconds", "Commits to the store.", outbox.commits, outbox.commit_seconds
        )
        gauges = {
            "serving": ("1 while reports are answered.", station.serving and not station.held),
            "intersections": ("Intersections served.", len(station.unit.intersections)),
            "vehicles": ("Vehicles remembered.", station.unit.remembered),
            "closed_movements": ("Movements that get no grant.", sum(len(it[0]) for it in shut)),
            "blocked_vehicles": ("Vehicles that block a junction.", sum(len(it[1]) for it in shut)),
            "inbox_messages": ("Messages that wait to be read.", len(station.inbox)),
            "outbox_messages": (
                "Answers that wait for the disk or for the broker's acknowledgement.",
                outbox.waiting + station.unacknowledged,
            ),
            "clock_behind_seconds": (
                "The system clock less the unit's.",
                station.clock.behind_system_ms() / 1000,
            ),
        }
        for name, (text, value) in gauges.items():
            yield GaugeMetricFamily(f"rsu_{name}", text, value)


@contextlib.contextmanager
def exporting(station: Station, host: str, port: int) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(_StationCollector(station))
    ProcessCollector(registry=registry)
    try:
        server, thread = start_http_server(port, host, registry)
    except (OSError, UnicodeError) as error:
        raise RunError(f"cannot serve metrics on {host} port {port}: {error}") from None
    try:
        address = f"[{host}]" if ":" in host else host
        url = f"http://{address}:{server.server_port}/metrics"
        log(logging.INFO, "metrics", "serving metrics", url=url)
        yield
    finally:
        server.shutdown()
        server.server_close()
        thread.join()


def _labelled(name: str, text: str, label: str, values: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(name, text, labels=[label])
    for value, count in values.items():
        family.add_metric([value], count)
    return family
