"""Admission policies: given a request and the links' state, a path or a refusal. No I/O."""

from controller.admission.admit_all import AdmitAll
from controller.admission.path_queue import BookedPathQueue, PathQueue, PrintedPathQueue
from controller.admission.policy import Policy
from controller.admission.reserve import Mcqos, Reserve
from topologies.errors import InputError, suggest

POLICIES: dict[str, type[Policy]] = {
    "reserve": Reserve,
    "path-queue": PathQueue,
    "path-queue:printed": PrintedPathQueue,
    "path-queue:booked": BookedPathQueue,
    "mcqos": Mcqos,
    "none": AdmitAll,
}


def find_policy(name: str) -> type[Policy]:
    if name not in POLICIES:
        raise InputError(f"unknown policy {name!r}: {suggest(name, POLICIES)}")
    return POLICIES[name]
