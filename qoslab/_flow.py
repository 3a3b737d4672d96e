"""Traffic that a lab is sending, and what became of it."""

from controller.api.flows import Measurement
from traffic.packets.measurement import measurement
from traffic.packets.player import Player, require_sent
from traffic.packets.stream import Stream


class Flow:
    """Made by `Lab.send`."""

    def __init__(self, player: Player, stream: Stream, profile: str | None) -> None:
        self._player, self._stream, self._profile = player, stream, profile
        self._outcome = player.play(stream)

    def __repr__(self) -> str:
        return f"<Flow {self._stream.title}>"

    def stop(self) -> None:
        """Ends the flow early. Its result is then of what it has sent."""
        self._player.stop(self._outcome)

    def result(self) -> Measurement:
        """Waits for the flow's end. One that could not be sent raises, and is not called lost."""
        return measurement(require_sent(self._stream, self._outcome.result()), self._profile)
