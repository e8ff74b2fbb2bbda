"""Lets a test, or a Python that it starts, reach loopback and nothing else."""

import ipaddress
import os
import sys
from pathlib import Path

_LOOKUPS = "socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"
_SENDS = "socket.connect", "socket.sendto", "socket.sendmsg", "socket.getnameinfo"


class Escape(BaseException):
    """No Exception, which the SDKs would swallow."""


def is_loopback(host):
    host = host.decode() if isinstance(host, bytes) else host
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def install(note, is_on=lambda: True):
    def audit(event, arguments):
        if event in _LOOKUPS:
            host = arguments[0]
        elif event in _SENDS and isinstance(arguments[-1], tuple):
            host = arguments[-1][0]
        else:
            return
        if is_on() and not is_loopback(host):
            note(f"{event} {host}")
            raise Escape(host)

    sys.addaudithook(audit)


def _write(line):
    with Path(os.environ["ESCAPES"]).open("a") as file:
        print(line, file=file)


if __name__ == "sitecustomize":
    install(_write)
    sys.loopback_only = True
