"""How a broker's process uses Python's collector of reference cycles."""

import gc


def collect_rarely() -> None:
    """Freezes the objects made at start-up, so that no collection looks through them.

    Frequent collections would find little: records hold no cycles, and the thousands of tasks of
    a batch soon end anyway.
    """
    gc.freeze()
    gc.set_threshold(50_000, 3, 3)


def collect_everything() -> None:
    """Collects now, including the objects that `collect_rarely` froze."""
    gc.unfreeze()
    gc.collect()
