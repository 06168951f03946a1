"""How a solution moves when its problem does."""

from largepen.parametric.sensitivity import Sensitivity, sensitivity
from largepen.parametric.system import SensitivityWarning

__all__ = ["Sensitivity", "SensitivityWarning", "sensitivity"]
