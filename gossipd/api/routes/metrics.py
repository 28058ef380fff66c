"""`GET /metrics`: the status, for Prometheus. Each label has a bounded number of values."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from aiohttp import web

from gossipd.api.event_stream import WATCHERS
from gossipd.common.problems import Problem
from gossipd.replica.delay_histogram import BOUNDS_S, Delays
from gossipd.runtime.lifecycle import Runtime
from gossipd.runtime.status import status

if TYPE_CHECKING:
    from prometheus_client import Metric

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
MOST_SUBJECTS = 32  # for one code

# By name: the field of `_figures`, its label if it has parts, and the help.
COUNTERS = {
    "codec_bytes": ("codec_bytes_by_kind", "kind", "Bytes handed to sockets."),
    "ip_bytes": ("ip_bytes", None, "Bytes sent, with IP, UDP and TCP headers."),
    "zone_bytes": ("ip_bytes_by_reach", "reach", "The same, within this zone or to others."),
    "messages": ("messages", None, "Messages sent."),
    "payload_bytes_received": ("payload_bytes_received", None, "Users' bytes received, once each."),
    "updates_written": ("updates_written", None, "Updates written on this node."),
    "updates_received": ("updates_received", None, "Updates received, once each."),
    "updates_repaired": ("updates_repaired", None, "Updates that came by repair, not by gossip."),
    "duplicates": ("duplicates", None, "Copies of updates that this node already had."),
    "causes_skipped": ("causes_skipped", None, "Lost writes that this node went on without."),
    "snapshots": ("snapshots", None, "Snapshots taken from other nodes."),
    "drops": ("drops", "reason", "Messages dropped."),
}
GAUGES = {
    "ready": ("ready", None, "1 if this node has joined and caught up, and its disk works."),
    "store_failing": ("store_failing", None, "1 while the store cannot be written."),
    "is_coordinator": ("is_coordinator", None, "1 if this member sets the rounds."),
    "round": ("round", None, "The current round."),
    "view": ("view", None, "The number of the current view."),
    "term": ("term", None, "The coordinator's term."),
    "members": ("members", "state", "Known members, this one included."),
    "keys": ("keys", None, "Keys in this node's copy."),
    "log_bytes": ("log_bytes", None, "The size of the log."),
    "lag_seconds": ("lag_s", None, "The age of the oldest row change that still waits here."),
    "queue_depth": ("queue_depth", "queue", "Items that wait."),
    "queue_bytes": ("queue_bytes", "queue", "Bytes that wait."),
    "clock_offset_seconds": ("clock_offset_s", None, "The round clock's error when last checked."),
    "clock_ahead_seconds": ("clock_ahead_s", None, "How far stamps run ahead of the wall clock."),
    "watchers": ("watchers", None, "Open watches of updates or of members."),
}


def add_routes(app: web.Application, runtime: Runtime) -> None:
    async def get_metrics(request: web.Request) -> web.Response:
        # Imported here, so that a node that nobody scrapes is spared its memory.
        from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

        figures = _figures(await status(runtime)) | {"watchers": app[WATCHERS].count}
        registry = CollectorRegistry()  # private, since several nodes may share a process
        registry.register(Reading(figures, runtime.delays, runtime.problems()))
        ProcessCollector(registry=registry)
        return web.Response(body=generate_latest(registry), headers={"Content-Type": CONTENT_TYPE})

    app.router.add_get("/metrics", get_metrics)


class Reading:
    def __init__(self, figures: Mapping[str, Any], delays: Delays, problems: list[Problem]) -> None:
        self._figures = figures
        self._delays = delays
        self._problems = problems

    def collect(self) -> Iterator["Metric"]:
        from prometheus_client import core

        for kind, metrics in (
            (core.CounterMetricFamily, COUNTERS),
            (core.GaugeMetricFamily, GAUGES),
        ):
            for name, (field, label, help_) in metrics.items():
                family = kind(f"gossipd_{name}", help_, labels=[label] if label else [])
                parts = self._figures[field] if label else {"": self._figures[field]}
                for part, value in parts.items():
                    family.add_metric([part] if label else [], value)
                yield family

        family = core.GaugeMetricFamily(
            "gossipd_problems", "What is wrong now.", labels=["code", "subject"]
        )
        for labels, count in _count_problems(self._problems).items():
            family.add_metric(labels, count)
        yield family

        # A tag's key is users' text, which may not be a valid name for a label.
        family = core.GaugeMetricFamily(
            "gossipd_tag_info", "1 for each tag of this member.", labels=["key", "value"]
        )
        for tag in self._figures["tags"].items():
            family.add_metric(tag, 1)
        yield family

        bounds = [*map(str, BOUNDS_S), "+Inf"]
        yield core.HistogramMetricFamily(
            "gossipd_delivery_delay_seconds",
            "Time from an update's write on another node to its arrival here.",
            buckets=list(zip(bounds, accumulate(self._delays.counts), strict=True)),
            sum_value=self._delays.sum_s,
        )

        for field, by_table in _table_figures(self._figures["tables"]).items():
            help_ = f"A replicated table's `{field}`, as in the status."
            family = core.GaugeMetricFamily(f"gossipd_table_{field}", help_, labels=["table"])
            for table, value in by_table.items():
                family.add_metric([table], value)
            yield family


def _figures(status: dict[str, Any]) -> dict[str, Any]:
    queues = status["queues"].items()
    return status | {
        "store_failing": bool(status["store_error"]),
        "is_coordinator": status["coordinator"] == status["name"],
        "queue_depth": {name: n for name, n in queues if not name.endswith("_bytes")},
        "queue_bytes": {
            name.removesuffix("_bytes"): n for name, n in queues if name.endswith("_bytes")
        },
    }


def _count_problems(problems: Iterable[Problem]) -> Counter[tuple[str, str]]:
    """By code and subject. Those beyond the limit are counted together, without a subject."""
    by_code: Counter[str] = Counter()
    counts: Counter[tuple[str, str]] = Counter()
    for code, _, subject in sorted(problems, key=lambda problem: problem.subject):
        by_code[code] += 1
        label = subject.encode(errors="replace").decode()  # a path need not be UTF-8
        counts[code, label if by_code[code] <= MOST_SUBJECTS else ""] += 1
    return counts


def _table_figures(tables: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, int]]:
    by_field: dict[str, dict[str, int]] = {}
    for table, fields in tables.items():
        for field, value in {**fields, "problem": bool(fields.get("problem"))}.items():
            if isinstance(value, int):
                by_field.setdefault(field, {})[table] = value
    return by_field
