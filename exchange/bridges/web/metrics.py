"""The venue's status in Prometheus's text format. Nothing is kept between scrapes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import CollectorRegistry

from exchange_protocol.status import VenueStatus

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_OF_A_SHARD = (
    (CounterMetricFamily, "messages", "messages", "Commands that the matcher has run."),
    (CounterMetricFamily, "trades", "trades", "Trades that the matcher has made."),
    (GaugeMetricFamily, "resting_orders", "resting", "Live orders."),
    (GaugeMetricFamily, "symbols", "symbols", "Instruments on the shard."),
    (GaugeMetricFamily, "memory_bytes", "memory_bytes", "The matcher's resident memory."),
)


@dataclass(eq=False)  # a registry hashes its collectors
class Scrape:
    status: VenueStatus
    responses: Mapping[int, int]  # by status code
    websockets: int

    def render(self) -> bytes:
        registry = CollectorRegistry()
        registry.register(self)
        return generate_latest(registry)

    def collect(self) -> Iterator[Metric]:
        shards = self.status.shards
        for kind, name, field, meaning in _OF_A_SHARD:
            family = kind(f"exchange_{name}", meaning, labels=["shard"])
            for each in shards:
                family.add_metric([str(each.shard)], getattr(each, field))
            yield family
        latency = GaugeMetricFamily(
            "exchange_latency_seconds",
            "Recent time from the gateway's reading a command to the matcher's reports.",
            labels=["shard", "percentile"],
        )
        fill = GaugeMetricFamily(
            "exchange_ring_fill_ratio", "The part of a ring in use.", labels=["shard", "ring"]
        )
        for each in shards:
            for percentile, us in (("50", each.p50_us), ("99", each.p99_us)):
                if us is not None:
                    latency.add_metric([str(each.shard), percentile], us / 1e6)
            for ring, part in each.ring_fill.items():
                fill.add_metric([str(each.shard), ring], part)
        responses = CounterMetricFamily("exchange_http_responses", "By status.", labels=["status"])
        for status, count in sorted(self.responses.items()):
            responses.add_metric([str(status)], count)
        yield from (latency, fill, responses)
        yield GaugeMetricFamily("exchange_connections", "To the gateway.", self.status.connections)
        yield GaugeMetricFamily("exchange_websockets", "Open WebSockets.", self.websockets)
