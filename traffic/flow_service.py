"""Takes a lab's orders for flows: `python -m traffic.flow_service LAB_FILE SOCKET_FD`.

A lab starts it at the first order. It runs inside the lab, so no flow outlives the lab.
"""

import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import msgspec

from controller.api.flows import FlowOrder
from topologies.errors import QoslabError
from topologies.lab.control import Description, Failure, Line
from topologies.lab.handle import InsideLab
from traffic.flows import Flows
from traffic.packets.player import Player

_TIDY_S = 2.0


def answer(flows: Flows, sock: socket.socket) -> None:
    line = Line(sock)
    sock.settimeout(10)
    with sock, suppress(OSError, msgspec.DecodeError):
        order: FlowOrder = msgspec.json.Decoder(FlowOrder).decode(line.receive())
        try:
            line.send(flows.obey(order))
        except QoslabError as error:
            line.send(Failure.of(error))


def main(lab_file: str, socket_fd: str) -> NoReturn:
    lab = InsideLab(msgspec.json.decode(Path(lab_file).read_bytes(), type=Description))
    flows = Flows(lab.topology, lambda: Player(lab))
    listener = socket.socket(fileno=int(socket_fd))
    listener.settimeout(_TIDY_S)
    while True:
        try:
            sock, _ = listener.accept()
        except TimeoutError:
            flows.tidy()
        else:
            threading.Thread(target=answer, args=(flows, sock), daemon=True).start()


if __name__ == "__main__":
    main(*sys.argv[1:])
