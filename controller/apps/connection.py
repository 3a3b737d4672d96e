"""Writing to a switch without os-ken's own sender, which blocks once 16 writes are waiting."""

from typing import Any

from controller.net.send_buffer import SendBuffer


class Connection:
    """Takes over a datapath's `send`, for every app. Raises OSError if the switch has gone."""

    def __init__(self, datapath: Any) -> None:
        self._send_buffer = SendBuffer(datapath.socket)
        self._send_by_os_ken = datapath.send
        datapath.send = self.send

    def send(self, data: bytes | bytearray, close_socket: bool = False) -> bool:
        self._send_buffer.send(data)
        if close_socket:
            self._send_buffer.hang_up()
            # os-ken closes a connection only once its own sender has failed on it.
            self._send_by_os_ken(b"", close_socket=True)
        return True
