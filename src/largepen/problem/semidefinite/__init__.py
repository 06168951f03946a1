"""Matrix inequalities: what users state, and the scaled blocks that a method sees."""
