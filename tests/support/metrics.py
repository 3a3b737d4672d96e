"""Reads the metrics of a `Cluster`'s brokers."""

from controller.metrics.collector import Metrics


def link(src, dst, area):
    return {"link": f"{src} -> {dst}", "src": src, "dst": dst, "area": str(area)}


def scrape(cluster, area, switches_away=()):
    metrics = Metrics(cluster.brokers[area], lambda: list(switches_away))
    for source, event in cluster.announced:
        if source == area:
            metrics.observe(event)
    return lambda name, **labels: metrics.registry.get_sample_value(f"qoslab_{name}", labels)
