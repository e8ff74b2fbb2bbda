"""All that the processes of a venue share. The supervisor makes it before it forks them."""

import socket
from typing import NamedTuple

from ringbuf.jit import Array
from ringbuf.ring import Bell, Rings


class Wiring(NamedTuple):
    """Every set of rings, and every table, has a row for each shard."""

    commands: Rings  # gateway to matcher
    reports: Rings  # matcher to gateway; a report's position is its number in the shard's history
    answers: Rings  # matcher to gateway, and in one more row history to gateway
    questions: Rings  # gateway to history, in one row
    events: Rings  # matcher to market data
    requests: Rings  # market data to matcher
    stats: Array
    open_orders: Array  # by shard, then by account
    shares: Array  # the same: each shard's part in buying power
    cleared: Array  # by log of reports: its head at the latest reset
    capital: Array  # by account alone
    clock: Array  # one CLOCK
    leads: Array  # by slot of `commands`: how far its time stamp was ahead of the real time
    wants_orders: Array  # one flag: someone is listening to the order-by-order channel
    shutdown_notice: Array  # one string: why the venue is stopping
    directions: tuple[socket.socket, socket.socket]  # the gateway's end, and the simulator's
    bar_requests: Array  # how often the history has asked for bars to be stored, and been answered
    gateway_bell: Bell
    feed_bell: Bell
    history_bell: Bell
    matcher_bells: list[Bell]
