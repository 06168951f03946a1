"""The inner solver: minimise an augmented Lagrangian over the bounds, in a trust region."""
