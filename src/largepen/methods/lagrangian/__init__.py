"""The smooth penalty methods, and the loop of bound-constrained subproblems that they share."""
