"""The method of multipliers for problems with matrix inequalities."""
