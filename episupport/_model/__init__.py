"""Equations, from a reader's text to one compiled system."""

from .equations import State
from .model import Model
from .system import KINKED, NUDGE, System, system

__all__ = ["KINKED", "NUDGE", "Model", "State", "System", "system"]
