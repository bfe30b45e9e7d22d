"""Children's nights with known truth.

A seed must always give the same night, so the order of the random draws is part of the behaviour.
"""

from hypnea.simulation.backgrounds import Background
from hypnea.simulation.nights import SimulatedNight, simulate
from hypnea.simulation.traits import Traits

__all__ = ["Background", "SimulatedNight", "Traits", "simulate"]
