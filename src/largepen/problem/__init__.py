"""The user's problem, and the checked, counted and scaled view of it that the methods see."""
