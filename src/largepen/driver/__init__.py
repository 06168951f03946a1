"""`solve`, and what surrounds a method: its choice, rescaling, observers and the outcome."""

from largepen.driver.solving import solve

__all__ = ["solve"]
