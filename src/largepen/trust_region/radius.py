"""How every trust region follows the ratio of the actual to the predicted decrease."""

ACCEPTABLE_RATIO, POOR_RATIO, GOOD_RATIO = 1e-4, 0.25, 0.75
SHRINK, EXPAND = 0.3, 2.5
NEAR_BOUNDARY = 0.8  # a step of this many radii counts as limited by the region
OVERSHOOT = 1.5  # a step may be this many radii long before a shift shortens it


def next_radius(radius: float, ratio: float, length: float) -> float:
    """The radius after a step of that length and ratio, whether it was taken or not."""
    if not ratio >= POOR_RATIO:
        return (0.5 if ratio > ACCEPTABLE_RATIO else SHRINK) * min(length, radius)
    if ratio > GOOD_RATIO:
        return max(radius, EXPAND * length)
    return radius
