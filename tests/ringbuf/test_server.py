import os
import signal
import socket

import numpy as np

from ringbuf import idle
from ringbuf.ring import create_bell, create_rings
from ringbuf.server import Server


class Quiet(Server):
    greet = admit = read = pump = expire = drained = forget = run_periodic_tasks = lambda *_: False


def test_an_idle_server_polls_for_its_allowance_once_and_in_short_pieces(monkeypatch):
    steps, bell, allowance_ns = [], create_bell(), 200_000_000
    controls = create_rings("i8", 1, [bell], [bell]).controls
    monkeypatch.setattr(signal, "set_wakeup_fd", lambda *_, **__: None)
    monkeypatch.setattr(idle, "sleep", lambda *_: steps.append(None))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = Quiet(listener, bell, (controls, controls), allowance_ns, 1, np.zeros(1, "i8"))
        server._spin = lambda *given: steps.append(int(given[-1]["spin_ns"][0])) or 0
        while steps.count(None) < 5:
            server.turn(250)
    for end in bell:
        os.close(end)
    polls = list(filter(None, steps))
    assert sum(steps[: steps.index(None)]) == allowance_ns
    assert sum(polls) < 1.01 * allowance_ns
    assert max(polls) < 1_000_000
