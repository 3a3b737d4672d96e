"""The public client: requests in the command line's words, over `controller.api.client`."""

import os
from datetime import datetime

from controller.api import client
from controller.api.schema import Answer, Change, ReservationRequest
from controller.brokers.records import Outcome
from controller.request.fields import FIELDS, LOWEST_PRIORITY, read_arguments
from qoslab._arguments import parsed
from topologies.errors import InputError, QoslabError


class Client:
    """Asks a broker for bandwidth. Threads may share one.

    A rejection is an `Answer` like any other. Bad input raises `InputError`, and a broker or
    switch that is unreachable raises `QoslabError`.
    """

    def __init__(self, url: str, *, token: str | None = None) -> None:
        """`url` is the API address of any broker. The default token is $QOSLAB_TOKEN."""
        self.url = url
        self._broker = client.ApiClient(url, token=token or os.environ.get(client.TOKEN_VARIABLE))

    def __repr__(self) -> str:
        return f"Client({self.url!r})"

    def reserve(
        self,
        src: str,
        dst: str,
        rate: str | None = None,
        *,
        traffic_class: str = "ef",
        match: str | None = None,
        max_delay: str | None = None,
        max_loss: str | None = None,
        start: str | datetime | None = None,
        duration: str | None = None,
        priority: int = LOWEST_PRIORITY,
        protect: bool = False,
        two_way: bool = False,
        dry_run: bool = False,
        idempotency_key: str | None = None,
        burst: str | int | None = None,
        max_frame: str | int | None = None,
        profile: str | None = None,
    ) -> Answer:
        """Returns when the switches have confirmed. Quantities carry units: "2M", "20ms", "1%".

        With a `profile`, `rate` may be left out. With that or a `burst`, `max_delay` is proven.
        `start` is a time from now, such as "90s", or a date, such as "2030-01-31T14:00".
        A request whose answer is lost is repeated for up to 10 s, and reserves only once.
        """
        if isinstance(start, datetime):
            start = start.astimezone()  # as text, a local time may be one of two
        request = ReservationRequest(**read_arguments(locals()))
        if idempotency_key and not (idempotency_key.isascii() and idempotency_key.isprintable()):
            raise InputError("idempotency_key: it is sent in a header, so use printable ASCII")
        return _decided(self._broker.reserve_surely(request, idempotency_key))

    def resize(self, reservation_id: str, rate: str) -> Answer:
        """If the new rate does not fit, the answer says why and the old one stays."""
        change = Change(parsed("rate", FIELDS["rate"].read, rate))
        return _decided(self._broker.resize(_id(reservation_id), change))

    def release(self, reservation_id: str) -> None:
        answer = self._broker.release(_id(reservation_id))
        if answer.outcome is not Outcome.RELEASED:
            raise QoslabError(f"cannot release {reservation_id} now: {answer.reason}")

    def reservations(self) -> list[Answer]:
        """Returns the reservations of every area. Raises if any broker is unreachable."""
        answers, unreachable = self._broker.reservations()
        if unreachable:
            raise QoslabError(
                f"the broker of area {unreachable[0]} is unreachable, so its hosts' reservations "
                "cannot be listed: start it"
            )
        return answers


def _id(reservation_id: object) -> str:
    if not isinstance(reservation_id, str):
        raise TypeError(f"expected a reservation's id, as in answer.id, not {type(reservation_id)}")
    return reservation_id


def _decided(answer: Answer) -> Answer:
    """So that a test which expects a rejection cannot pass because a broker was down."""
    if answer.outcome is Outcome.UNAVAILABLE:
        raise QoslabError(f"cannot decide it now: {answer.reason}")
    return answer
