"""Simulated brokers whose messages are encoded and decoded, as they are between processes."""

import msgspec

from controller.brokers.broker import Broker
from controller.brokers.messages import Envelope
from traffic.simulator.mesh import Mesh

_DECODER = msgspec.json.Decoder(Envelope)


class EncodingMesh(Mesh):
    def deliver(self, sender: Broker, receiver: Broker, envelope: Envelope) -> None:
        self.receive(sender, receiver, msgspec.json.encode(envelope))

    def receive(self, sender: Broker, receiver: Broker, line: bytes) -> None:
        """The receiver's part of a delivery, which a benchmark can time separately."""
        super().deliver(sender, receiver, _DECODER.decode(line))
