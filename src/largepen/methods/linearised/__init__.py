"""The methods that linearise the constraints, and their elastic subproblem."""
