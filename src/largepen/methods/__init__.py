"""The outer methods, a folder for each family, and what they share.

Each is a function ``method(run, point, y) -> Status``. `point` is the start, of the scaled model
``point.model``, and y is a scaled estimate of the multipliers, or None. A method passes its start
and then every iterate to `Run.record`, and returns ``SOLVED`` only after that has returned True.
"""
