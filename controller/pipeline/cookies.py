"""The top 16 bits of a flow's cookie, which tell qoslab's flows from other people's."""

BROKER_TAG = 0x716C  # "ql"
DISCOVERY_TAG = BROKER_TAG + 1


def is_ours(cookie: int) -> bool:
    return cookie >> 48 in (BROKER_TAG, DISCOVERY_TAG)
