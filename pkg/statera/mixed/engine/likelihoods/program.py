"""Compiling formulas into the steps that cython_ext/mixed_program.pyx runs on a table of rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from statera._core.types import FloatArray
from statera._kernels import mixed_program
from statera.mixed.engine.threads import pieces, run_pieces
from statera.mixed.families.symbolic import SPECIAL, Expression

_PLAIN = "copy", "add", "multiply", "reciprocal", "exp", "log", "log1p", "sqrt", "arccot"
OPERATIONS = (*_PLAIN, "greater", "where", *SPECIAL)
_UNUSED = ~0  # a register for missing arguments; the next takes the results that nobody reads
_DISCARD = ~1


class Program(NamedTuple):
    steps: NDArray[np.int32]
    registers: FloatArray

    def run(self, table: FloatArray) -> None:
        if len(shares := pieces(table.shape[1])) == 1:
            mixed_program.run(*self, table, 0, table.shape[1])
        else:
            run_pieces(lambda at: mixed_program.run(*self, table, at.start, at.stop), shares)


def _write(
    outputs: list[tuple[int, Expression]], table_row: Callable[[Expression], int | None]
) -> Program:
    """Steps that fill the given rows. `table_row` says which parts are in the table already."""
    places: dict[Expression, int] = {}
    registers = [0.0, 0.0]
    order: list[Expression] = []
    results: dict[Expression, dict[object, Expression]] = {}

    def visit(node: Expression) -> None:
        if node in places or node in results:
            return
        if node.value is not None:
            places[node] = ~len(registers)
            registers.append(node.value)
        elif (row := table_row(node)) is not None:
            places[node] = row
        else:
            for argument in node.arguments:
                visit(argument)
            results[node] = {} if node.operation in SPECIAL else {0: node}
            if node.operation == "part":
                results[node.arguments[0]][node.label] = node
            else:
                order.append(node)

    copies = []
    for row, node in outputs:
        visit(node)
        if node in places:
            copies.append([0, places[node], _UNUSED, _UNUSED, row, *[_DISCARD] * 3])
        else:
            places[node] = row

    # Registers are reused after their last reader, which keeps them in the fastest cache.
    last_reader = {argument: node for node in order for argument in node.arguments}
    steps, free = [], []  # type: ignore[var-annotated]
    for node in order:
        for result in results[node].values():
            if result not in places:
                places[result] = free.pop() if free else ~len(registers)
                registers += [0.0] * (~places[result] == len(registers))
        arguments = [places[a] for a in node.arguments] + [_UNUSED] * (3 - len(node.arguments))
        written = [places[results[node][k]] if k in results[node] else _DISCARD for k in range(4)]
        steps.append([OPERATIONS.index(node.operation), *arguments, *written])
        for argument in dict.fromkeys(node.arguments):
            if last_reader[argument] is node and argument in results and places[argument] < 0:
                free.append(places[argument])
    return Program(np.array(steps + copies, dtype=np.int32).reshape(-1, 8), np.array(registers))


class Programs:
    """Programs over one table: first the variables, then the outputs, then saved parts.

    `variables` come in three stages, which change ever more often: data, fixed predictors and
    random predictors. `prepare[s]` saves what needs nothing after stage s. Then `quick` fills the
    first `n_quick` outputs, and `full` all of them.
    """

    def __init__(
        self, variables: list[list[Expression]], outputs: list[Expression], n_quick: int
    ) -> None:
        stage_of = {v.label: stage for stage, each in enumerate(variables) for v in each}
        rows = {v: row for row, v in enumerate(v for each in variables for v in each)}
        self.first_output = len(rows)
        saved: list[list[tuple[int, Expression]]] = [[], []]

        def write(wanted: list[tuple[int, Expression]], stage: int) -> Program:
            def table_row(node: Expression) -> int | None:
                if node.operation == "variable":
                    return rows[node]
                own = max((stage_of[name] for name in node.variables), default=0)
                if own < stage and node not in rows:
                    rows[node] = len(rows) + len(outputs)
                    saved[own].append((rows[node], node))
                return rows[node] if own < stage else None

            return _write(wanted, table_row)

        wanted = list(enumerate(outputs, self.first_output))
        self.quick = write(wanted[:n_quick], 2)
        self.full = write(wanted, 2)
        self.prepare = [write(saved[stage], stage) for stage in (1, 0)][::-1]
        self.height = len(rows) + len(outputs)
