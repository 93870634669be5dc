"""Tells systemd how far a service of Type=notify has come."""

import os
import socket
from contextlib import suppress


def notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.setblocking(False)
            # An @ stands for the NUL that begins an abstract socket's name.
            manager.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
