"""Simulated traders, and your own, in this process or at a venue. See docs/simulation.md."""

from exchange.sim.in_process import Simulation
from exchange.sim.live import run_live
from exchange.sim.trader import Market, Trader

__all__ = ["Market", "Simulation", "Trader", "run_live"]
