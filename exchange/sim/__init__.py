"""Simulated traders, and your own, in this process or at a venue. See docs/simulation.md."""

from exchange.sim._in_process import Simulation
from exchange.sim._live import run_live
from exchange.sim._trader import Market, Trader

__all__ = ["Market", "Simulation", "Trader", "run_live"]
