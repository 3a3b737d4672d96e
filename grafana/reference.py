"""The metrics reference."""

from controller.metrics.catalogue import PREFIX, SECTIONS

_INTRO = """\
# Metrics

Each broker serves these at `/metrics`. `python -m grafana` writes this page from the code.

Each direction of a link is reported once, by the broker that owns it. In these metrics the label
`class` names a [queue](data-plane.md#queues). While a link has no recent queue statistics, the
series of its queues are left out. No label holds a reservation's id or free text: `reason` is one
of the [causes](api.md#causes-of-refusal), `none` for an admission, or else the outcome. Rates are
in bytes a second, so multiply by 8 for bit/s.
"""


def metrics_reference() -> str:
    parts = [_INTRO]
    for title, metrics in SECTIONS.items():
        rows = [
            f"| `{PREFIX}{name}` | {spec.kind} | {', '.join(spec.labels)} | {spec.meaning} |\n"
            for name, spec in metrics.items()
        ]
        parts.append(
            f"## {title}\n\n| Name | Type | Labels | Meaning |\n|---|---|---|---|\n{''.join(rows)}"
        )
    return "\n".join(parts)
