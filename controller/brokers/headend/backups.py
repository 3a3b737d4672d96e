"""Whether a protected flow's backup paths would carry it, as far as its head-end has heard."""

from itertools import pairwise

from controller.admission.route import Route, link_of
from controller.brokers.effects import broker_name
from controller.brokers.lsdb import Lsdb
from controller.brokers.records import Request, Status


def backup_works(route: Route, place: int, lsdb: Lsdb) -> bool:
    """For the link at this place on its path."""
    if not route.detours:
        return False
    failure, own = link_of(route.path[place], route.path[place + 1]), set(pairwise(route.path))
    return not any(
        lsdb.status[arc] is Status.DOWN
        or (failure in lsdb.withdrawn.get(arc, ()) and arc not in own)
        for arc in pairwise(route.detours[place])
    )


def why_withdrawn(route: Route, lsdb: Lsdb) -> str | None:
    """If it has a backup that must not be used, since that would overbook a link."""
    for arc, failures in route.backups if lsdb.withdrawn else ():
        if not set(failures).isdisjoint(lsdb.withdrawn.get(arc, ())):
            return f"another failure has taken its backup bandwidth on {' -> '.join(arc)}"
    return None


def why_unprotected(request: Request, route: Route, lsdb: Lsdb) -> str | None:
    if not request.protect:
        return None
    if not all(backup_works(route, place, lsdb) for place in range(len(route.path) - 1)):
        return "a link of its path has no backup"
    for arc, _ in route.backups if lsdb.down else ():
        if not lsdb.is_present(owner := lsdb.owner[arc]):
            return (
                f"a failure may have taken its backup bandwidth on {' -> '.join(arc)}, "
                f"and {broker_name(owner)} is not answering"
            )
    return None
