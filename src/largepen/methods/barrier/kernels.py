"""The barrier's vector work, fused so that a step passes over each array only a few times.

Bound k keeps ``gap[k] = sign[k] * v[column[k]] - offset[k]`` positive, where v = (x, s). Slack i
belongs to the row ``rows[i]``. Every number returned is this rank's share, and never NaN if it is
to be maximised.
"""

import math
from typing import Any

import numpy as np

from largepen.arrays import Indices, Mask, Vector
from largepen.linalg.threads import kernel

RESOLUTION = 1e-13  # a gap this small beside its bound cannot be recovered by subtraction
TINY = 1e-300  # a number whose inverse does not overflow
MULTIPLIER_SPREAD = 1e10  # z stays within this factor of its central value

Sides = tuple[Indices, Vector, Vector, Vector]  # each bound's column, sign, offset and damping


@kernel
def slacks_and_sides(
    x_lower: Vector, x_upper: Vector, c_lower: Vector, c_upper: Vector, row_scale: Vector,
    margin: float, pull: float,
) -> tuple[Indices, Mask, Vector, Vector, Sides]:  # fmt: skip
    """The rows with a slack, the free rows, the slacks' ranges, and the finite bounds on v.

    The ranges are widened by `margin`, and `pull` damps the bounds that stand alone: each in the
    stricter of the scaled and the user's units. Lower bounds come before upper ones.
    """
    n, slacks, free = len(x_lower), 0, np.empty(len(c_lower), np.bool_)
    for i in range(len(free)):
        free[i] = math.isinf(c_lower[i]) and math.isinf(c_upper[i])
        slacks += c_lower[i] < c_upper[i]
    rows, s_lower, s_upper, k = np.empty(slacks, np.int32), np.empty(slacks), np.empty(slacks), 0
    for i in range(len(free)):
        if c_lower[i] < c_upper[i]:
            extra = margin * min(row_scale[i], 1.0)
            rows[k], s_lower[k], s_upper[k] = i, c_lower[i] - extra, c_upper[i] + extra
            k += 1
    count = 0
    for lower, upper in ((x_lower, x_upper), (s_lower, s_upper)):
        for j in range(len(lower)):
            if lower[j] < upper[j]:
                count += (lower[j] > -math.inf) + (upper[j] < math.inf)
    column: Any = np.empty(count, np.uint32)  # unsigned, which spares numba a test of the sign
    sign, offset, damping, k = np.empty(count), np.empty(count), np.empty(count), 0
    for side in (1.0, -1.0):
        for j in range(n + slacks):
            low, high = (x_lower[j], x_upper[j]) if j < n else (s_lower[j - n], s_upper[j - n])
            bound = low if side > 0 else -high
            if bound > -math.inf and low < high:
                column[k], sign[k], offset[k] = j, side, bound
                unit = 1.0 if j < n else max(row_scale[rows[j - n]], 1.0)
                damping[k] = pull / unit if math.isinf(high - low) else 0.0
                k += 1
    return rows, free, s_lower, s_upper, (column, sign, offset, damping)


@kernel
def balance(
    sides: Sides, rows: Indices, force: Vector, y: Vector, gap: Vector, low: float, high: float,
    z: Vector,
) -> None:  # fmt: skip
    """Set the z that balances y and the `force` on x, with each ``gap * z`` kept in a range."""
    column, sign, _, _ = sides
    n = len(force)
    for k in range(len(z)):
        j = column[k]
        wanted = sign[k] * (force[j] if j < n else -y[rows[j - n]])
        z[k] = min(max(wanted, low / gap[k]), high / gap[k])


@kernel
def move_slacks(
    rows: Indices, lower: Vector, upper: Vector, ideal: Vector, ds: Vector, length: float, s: Vector
) -> None:
    """Add the step to s, or go to `ideal` if that leads away from a slack's only bound."""
    for i in range(len(s)):
        moved, wanted = s[i] + length * ds[i], ideal[rows[i]]
        s[i] = wanted if math.isinf(upper[i] if wanted > moved else lower[i]) else moved


@kernel
def move_gaps(
    sides: Sides, x: Vector, s: Vector, old: Vector, change: Vector, length: float, gap: Vector
) -> None:
    """The gaps at (x, s). One that is lost in round-off keeps the value that the step predicts."""
    column, sign, offset, _ = sides
    n = len(x)
    for k in range(len(gap)):
        j = column[k]
        found = sign[k] * (x[j] if j < n else s[j - n]) - offset[k]
        resolution = RESOLUTION * abs(offset[k]) + TINY
        gap[k] = min(old[k] + length * change[k], resolution) if found <= resolution else found


@kernel
def move_multipliers(
    gap: Vector, old: Vector, change: Vector, length: float, tau: float, z: Vector
) -> None:
    for k in range(len(z)):
        central = tau / gap[k]
        moved = max(old[k] + length * change[k], central * (1 / MULTIPLIER_SPREAD))
        z[k] = min(moved, central * MULTIPLIER_SPREAD)


@kernel
def primal_measures(
    damping: Vector, rows: Indices, c: Vector, rhs: Vector, s: Vector, gap: Vector, residual: Vector
) -> tuple[float, float, float]:
    """Set ``residual = c - s``. Return its max-norm and 1-norm, and the barrier term."""
    for i in range(len(c)):
        residual[i] = c[i] - rhs[i]
    for i in range(len(s)):
        residual[rows[i]] = c[rows[i]] - s[i]
    largest = total = barrier = 0.0
    for i in range(len(c)):
        largest = max(largest, abs(residual[i]))
        total += abs(residual[i])
    product = 1.0  # one logarithm serves as many gaps as can be multiplied without overflow
    for k in range(len(gap)):
        barrier += damping[k] * gap[k]
        longer = product * gap[k]
        if TINY < longer < 1 / TINY:
            product = longer
        else:
            barrier -= math.log(product)
            product = gap[k]
    return math.inf if math.isnan(total) else largest, total, barrier - math.log(product)


@kernel
def dual_measures(
    sides: Sides, rows: Indices, fixed: Mask, gradient: Vector, y: Vector, gap: Vector, z: Vector,
    force: Vector,
) -> tuple[float, float, float, float]:  # fmt: skip
    """The largest unbalanced force on v and the largest ``gap * z``; the sums of that, and of
    the multipliers' sizes. `force` is zero on entry."""
    column, sign, _, _ = sides
    n = len(gradient)
    unbalanced = widest = products = multipliers = poison = 0.0
    for k in range(len(z)):
        force[column[k]] += sign[k] * z[k]
        widest = max(widest, gap[k] * z[k])
        products += gap[k] * z[k]
        multipliers += z[k]
    for j in range(len(force)):
        if j >= n or not fixed[j]:
            error = abs(force[j] - gradient[j] if j < n else force[j] + y[rows[j - n]])
            unbalanced = max(unbalanced, error)
            poison += error
    for i in range(len(y)):
        multipliers += abs(y[i])
    return math.inf if math.isnan(poison) else unbalanced, widest, products, multipliers


@kernel
def diagonals(
    column: Indices, rows: Indices, fixed: Mask, gap: Vector, z: Vector, sigma: float,
    curvature: Vector, e: Vector,
) -> None:  # fmt: skip
    """Add Sigma to `curvature`, and set E to sigma plus what eliminating the slacks leaves."""
    n = len(fixed)
    for k in range(len(z)):
        curvature[column[k]] += z[k] / gap[k]
    for j in range(n):
        if fixed[j]:
            curvature[j] = math.inf
    for i in range(len(e)):
        e[i] = sigma
    for i in range(len(rows)):
        e[rows[i]] += 1 / curvature[n + i]


@kernel
def right_hand_side(
    sides: Sides, rows: Indices, gradient: Vector, y: Vector, gap: Vector, curvature: Vector,
    target: Vector, residual: Vector, rv: Vector, ry: Vector,
) -> None:  # fmt: skip
    """Set the forces on v, and the residual of the rows once the slacks are eliminated."""
    column, sign, _, damping = sides
    n = len(gradient)
    for j in range(n):
        rv[j] = -gradient[j]
    for i in range(len(rows)):
        rv[n + i] = y[rows[i]]
    for k in range(len(gap)):
        rv[column[k]] += sign[k] * target[k] * (1 / gap[k] - damping[k])
    for i in range(len(ry)):
        ry[i] = -residual[i]
    for i in range(len(rows)):
        if curvature[n + i] > 0:
            ry[rows[i]] += rv[n + i] / curvature[n + i]


@kernel
def slack_step(
    rows: Indices, curvature: Vector, jdx: Vector, residual: Vector, sigma: float, dy: Vector,
    ds: Vector,
) -> None:  # fmt: skip
    """Turn the force in `ds` into the step, by the block row that does not magnify round-off."""
    for i in range(len(rows)):
        row = rows[i]
        if curvature[i] > 1:
            ds[i] = (ds[i] + dy[row]) / curvature[i]
        else:
            ds[i] = jdx[row] + residual[row] - sigma * dy[row]


@kernel
def bound_step(
    sides: Sides, gradient: Vector, gap: Vector, z: Vector, target: Vector, dx: Vector, ds: Vector,
    dy: Vector, dgap: Vector, dz: Vector,
) -> tuple[float, float, float, float, float]:  # fmt: skip
    """Set the steps of the gaps and of z.

    Returns the max-norm of dx, the largest shares of a gap and of a z that the step uses up, and
    the slopes of f and of the barrier term.
    """
    column, sign, _, damping = sides
    n = len(dx)
    longest = primal = dual = df = dbarrier = poison = 0.0
    for j in range(n):
        longest = max(longest, abs(dx[j]))
        df += gradient[j] * dx[j]
    for i in range(len(dy)):
        poison += 0.0 * dy[i]
    for k in range(len(gap)):
        j, inverse = column[k], 1 / gap[k]
        dgap[k] = change = sign[k] * (dx[j] if j < n else ds[j - n])
        dz[k] = (target[k] - z[k] * change) * inverse - z[k]
        dbarrier += (damping[k] - inverse) * change
        primal = max(primal, -change * inverse)
        if -dz[k] > dual * z[k]:
            dual = -dz[k] / z[k]
    return math.inf if math.isnan(df + poison) else longest, primal, dual, df, dbarrier


@kernel
def products_after(
    gap: Vector, z: Vector, dgap: Vector, dz: Vector, primal: float, dual: float
) -> float:
    """The sum of ``gap * z`` after steps of those lengths."""
    total = 0.0
    for k in range(len(gap)):
        total += (gap[k] + primal * dgap[k]) * (z[k] + dual * dz[k])
    return total


@kernel
def centre_outliers(
    gap: Vector, z: Vector, dgap: Vector, dz: Vector, primal: float, dual: float, low: float,
    high: float, target: Vector,
) -> None:  # fmt: skip
    """Shift the target of each ``gap * z`` that steps of those lengths take out of the range."""
    for k in range(len(gap)):
        product = (gap[k] + primal * dgap[k]) * (z[k] + dual * dz[k])
        target[k] += max(min(max(product, low), high) - product, -high)
