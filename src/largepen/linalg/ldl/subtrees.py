"""Share the tree of fronts out into two sets of subtrees, and the fronts above them.

The split depends on the pattern alone, so the factors are the same on any number of cores.
"""

import numpy as np

from largepen.arrays import Indices, Vector
from largepen.linalg.ldl.ordering import NONE
from largepen.linalg.ldl.symbolic import Fronts
from largepen.linalg.threads import MIN_WORK_PER_CHUNK, kernel

TOP = 2  # the part that waits for the parts 0 and 1
LARGEST_SUBTREES = (0.55, 0.25, 0.1, 0.03)  # shares of the work, which are tried in turn
WORTHWHILE = 0.85  # of the time on one core


@kernel
def _subtree_work(fronts: Fronts, work: Vector) -> None:
    for s in range(len(fronts)):
        if fronts[s].parent != NONE:
            work[fronts[s].parent] += work[s]


def parts_of(fronts: Fronts) -> Indices:
    """The part of each front. All the fronts of part 0 come before those of part 1."""
    size = fronts["size"].astype(float)
    own = size * (size + fronts["pivots"] * (1 + size / 32))  # in array entries touched
    total, parts = own.sum(), np.full(len(fronts), TOP, np.int32)
    if total < 2 * MIN_WORK_PER_CHUNK:
        return parts
    subtree, parent, least = own.copy(), fronts["parent"], WORTHWHILE * total
    _subtree_work(fronts, subtree)
    for share in LARGEST_SUBTREES:
        below = subtree <= share * total
        roots = np.flatnonzero(below & ((parent == NONE) | ~below[parent]))
        if len(roots) < 2:
            continue
        done = np.cumsum(subtree[roots])
        times = total - np.minimum(done, done[-1] - done)
        if times.min() < least:
            least, last = times.min(), roots[times.argmin()]
            parts = np.where(below, np.arange(len(fronts)) > last, TOP).astype(np.int32)
    return parts
