"""Read an operator whole, by a product for each of its rows or columns, whichever are fewer."""

import numpy as np

from largepen.linalg.matrices import Operator


def entries_of(operator: Operator) -> np.ndarray:
    m, n = operator.shape
    count, length, shorter = (m, n, operator.transpose()) if m < n else (n, m, operator)
    lines = np.empty((count, length))
    for k, line in enumerate(shorter.dot_each(np.eye(1, count, k)[0] for k in range(count))):
        lines[k] = line
    return lines if m < n else lines.T
