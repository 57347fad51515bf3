"""Metrics for Prometheus. None has a name of the network in it, so their number is fixed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import Histogram, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector, CollectorRegistry

from fairmesh.web.mirror import Mirror
from fairmesh.web.source import View

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
SETTLE_BUCKETS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)


def settle_histogram() -> Histogram:
    text = "Time from a patch until the agents had settled."
    return Histogram("fairmesh_settle_seconds", text, buckets=SETTLE_BUCKETS, registry=None)


@dataclass(eq=False)
class Scrape(Collector):
    view: View
    mirror: Mirror
    revision: int
    settled: bool
    refused_patches: int
    settle_times: Histogram

    def to_text(self) -> bytes:
        registry = CollectorRegistry()
        registry.register(self)
        return generate_latest(registry)

    def collect(self) -> Iterator[Metric]:
        view, mirror, status = self.view, self.mirror, self.mirror.status
        for name, value, text in (
            ("omega", view.omega, "The benefit of the worst-off party."),
            ("upper_bound", view.upper_bound, "No allocation has a higher omega."),
            ("max_load", view.max_load, "The used fraction of the fullest resource."),
            ("revision", self.revision, "The latest accepted revision."),
            ("settled", self.settled, "1 if the agents have finished with that revision."),
            ("healthy", not status.trouble, "1 if it can act on patches."),
            ("agents", mirror.agent_count, "Agents, lost ones included."),
            ("lost_agents", status.lost_agents, "Agents that are dead or do not answer."),
            ("stuck_agents", status.stuck_agents, "Agents whose callbacks have not returned."),
        ):
            yield GaugeMetricFamily(f"fairmesh_{name}", text, math.nan if value is None else value)
        for name, count, text in (
            ("messages", status.messages, "Messages that agents have sent."),
            ("value_changes", mirror.value_changes, "Changes to agents' values."),
            ("refused_patches", self.refused_patches, "Patches that PATCH /instance refused."),
        ):
            yield CounterMetricFamily(f"fairmesh_{name}", text, count)
        for family in self.settle_times.collect():
            family.samples = [each for each in family.samples if not each.name.endswith("_created")]
            yield family
