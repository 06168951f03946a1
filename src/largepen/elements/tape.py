"""Running an expression graph: one NumPy call for each operation, over all uses of a type."""

from operator import itemgetter
from typing import Any

import numpy as np

from largepen.arrays import Vector
from largepen.elements.graph import Graph
from largepen.linalg import threads

SHORTEST_CHUNK = 16_000  # uses; NumPy frees the other threads only within each operation


class Tape:
    """The value, gradient and Hessian of a type, each continuing from the registers of the last.

    A register is reused once its node is no longer needed, which keeps few arrays alive.

    Attributes
    ----------
    graph : Graph
    nodes : list
        For each order of derivative, those of its entries.
    """

    def __init__(
        self, graph: Graph, value: int, gradient: list[int], hessian: dict[tuple[int, int], int]
    ) -> None:
        nonzero = {entry: node for entry, node in sorted(hessian.items()) if node != graph.zero}
        self.hessian_entries: list[tuple[int, int]] | None = list(nonzero)
        self.constant_hessian = all(node in graph.constants for node in nonzero.values())
        outputs = [[value], gradient, list(nonzero.values())]
        stages, last_use = _schedule(graph, outputs)
        self.graph, self.nodes = graph, outputs

        constants = [node for node in last_use if node in graph.constants]
        register = {node: k for k, node in enumerate([*range(graph.size), *constants])}
        self._spare: list[Any] = [graph.constants[node] for node in constants]
        self._steps: list[list[tuple[Any, Any, int]]] = [[] for _ in stages]
        free: list[int] = []
        for steps, stage in zip(self._steps, stages, strict=True):
            for node in stage:
                operation, arguments = graph.operations[node]
                sources = [register[argument] for argument in arguments]
                free += [register[a] for a in dict.fromkeys(arguments) if last_use[a] == node]
                if not free:
                    free.append(graph.size + len(self._spare))
                    self._spare.append(None)
                register[node] = free.pop()
                steps.append((operation, _fetch(sources), register[node]))
        self._outputs = [[register[node] for node in nodes] for nodes in outputs]

    def evaluate(self, order: int, state: list[Any], out: Vector) -> list[Any]:
        """Many uses are split into chunks for the cores, and then each has its own registers."""
        uses = out.shape[1]
        operations = sum(map(len, self._steps)) if uses >= 2 * SHORTEST_CHUNK else 0
        work = uses * min(operations, threads.MIN_WORK_PER_CHUNK // SHORTEST_CHUNK)
        if work < 2 * threads.MIN_WORK_PER_CHUNK:
            return self._run(order, state.copy() if order else state + self._spare, out)

        def run_chunk(start: int, stop: int) -> tuple[int, list[Any]]:
            if order:
                registers = dict(state)[start].copy()
            else:
                registers = [
                    r[start:stop] if np.size(r) == uses else r for r in state + self._spare
                ]
            with np.errstate(all="ignore"):  # each thread has its own
                return start, self._run(order, registers, out[:, start:stop])

        return threads.split_range(run_chunk, uses, work)

    def _run(self, order: int, registers: list[Any], out: Vector) -> list[Any]:
        for operation, fetch, target in self._steps[order]:
            registers[target] = operation(*fetch(registers))
        for row, source in enumerate(self._outputs[order]):
            out[row] = registers[source]
        return registers


def _schedule(graph: Graph, outputs: list[list[int]]) -> tuple[list[list[int]], dict[int, Any]]:
    """The operations that each stage adds, and the last one to read each node."""
    stages, done = [], set[int]()
    last_use: dict[int, int | None] = {}
    for nodes in outputs:
        stages.append([node for node in graph.needed_for(nodes) if node not in done])
        done.update(stages[-1])
        for node in stages[-1]:
            last_use.update(dict.fromkeys(graph.operations[node][1], node))
        last_use.update(dict.fromkeys(nodes))  # read after the stage, so by no operation
    return stages, last_use


def _fetch(sources: list[int]) -> Any:
    """A function from the registers to the sequence of those at `sources`."""
    if len(sources) == 1:
        return itemgetter(slice(sources[0], sources[0] + 1))
    return itemgetter(*sources)
