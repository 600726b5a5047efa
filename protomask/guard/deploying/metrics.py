"""What the server tells Prometheus."""

from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from protomask.guard.monitor import Monitor
from protomask.reports.verdicts import Prediction


class Metrics:
    """In a registry of their own, so that an application may hold several guards."""

    def __init__(self, monitor: Monitor) -> None:
        self.registry, self._monitor, self._rejected = CollectorRegistry(), monitor, 0
        ours: Any = {"namespace": "protomask", "registry": self.registry}
        self.requests = Counter("requests", "Requests to /predict", ["status"], **ours)
        self.latency = Histogram("request_seconds", "Time to answer /predict", **ours)
        self._images = Counter("images", "Images judged", ["verdict"], **ours)
        for verdict in ("id", "ood"):
            self._images.labels(verdict)
        share = Gauge("rejected_share", "Of all images judged", **ours)
        share.set_function(lambda: self._rejected / max(monitor.count, 1))
        alarm = Gauge("drift_alarm", "1 from the drift monitor's alarm on", **ours)
        alarm.set_function(lambda: monitor.alarm_at is not None)
        alarm_at = Gauge("drift_alarm_at", "Images judged when that alarm came, or 0", **ours)
        alarm_at.set_function(lambda: monitor.alarm_at or 0)

    def count(self, row: Prediction) -> None:
        self._monitor.update(row)
        self._rejected += row.is_ood
        self._images.labels("ood" if row.is_ood else "id").inc()
