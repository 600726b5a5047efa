"""The Prometheus metrics that the server exposes at /metrics."""

from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info

from protomask.guard.deploying.service import Service


class Metrics:
    """The Prometheus metrics of one server.

    The counters cover the server's whole lifetime. The gauges describe only the guard that is
    currently loaded.

    Each instance has its own Prometheus registry, so the metric names of several servers in one
    process do not clash.
    """

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ours: Any = {"namespace": "protomask", "registry": self.registry}
        self.requests = Counter("requests", "Requests to /predict", ["status"], **ours)
        self.latency = Histogram("request_seconds", "Time to answer /predict", **ours)
        images = Counter("images", "Images judged", ["verdict"], **ours)
        self._accepted, self._rejected = images.labels("id"), images.labels("ood")
        self._share = Gauge("rejected_share", "Of all images that this guard judged", **ours)
        self._alarm = Gauge("drift_alarm", "1 from the drift monitor's alarm on", **ours)
        self._alarm_at = Gauge("drift_alarm_at", "Images judged when that alarm came, or 0", **ours)
        self._guard = Info("guard", "The id of the guard that answers", **ours)

    def count(self, is_ood: bool) -> None:
        counter = self._rejected if is_ood else self._accepted
        counter.inc()

    def describe(self, service: Service) -> None:
        """Update the gauges with the rejection rate, drift alarm and id of the current guard."""
        monitor = service.monitor
        self._share.set(service.rejected / max(monitor.count, 1))
        self._alarm.set(monitor.alarm_at is not None)
        self._alarm_at.set(monitor.alarm_at or 0)
        self._guard.info({"guard": service.guard_id})
