"""Integration over a mesh, element by element."""

from typing import NamedTuple

import numpy as np

from tdopt.evaluators.ode.element import Element
from tdopt.numerics.arrays import Array

#: A solution that needs steps below this share of the time elapsed is taken to blow up.
_SHORTEST_STEP = 1e-7
_SHORTEST_FIRST_STEP = 1e-18


class Arrival(NamedTuple):
    """The states at the end, and their slopes, by row. Both are NaN where the integration failed."""

    states: Array
    slopes: Array


def march(
    element: Element,
    nodes: Array,
    rows: Array,
    columns: tuple[int, ...] = (),
    *,
    retries: int = 0,
    record: Array | None = None,
) -> Arrival:
    """Integrate each row from its initial states over the mesh ``nodes``.

    A row for which an element is too long crosses it in shorter steps, and may shorten them ``retries``
    times in each element. With no retries, the mesh is kept to exactly. Each row keeps its own clock,
    so that the hard ones share their extra steps. ``record``, shaped (row, element, stage), receives
    the stages of the step that ends each element.
    """
    initial, initial_slopes = element.system.start(rows, columns)
    arrival = Arrival(np.full_like(initial, np.nan), np.full_like(initial_slopes, np.nan))
    table, slopes = element.table(rows, initial), initial_slopes.copy()
    which, node = np.arange(len(rows)), np.ones(len(rows), dtype=int)
    step, failures = np.full(len(rows), np.inf), np.zeros(len(rows), dtype=int)
    while which.size:
        remaining = nodes[node] - table[:, element.clock]
        last = remaining <= 1.01 * step
        table[:, element.length] = np.where(last, remaining, step)
        solved = element.solve(table)
        if not retries and not solved.all():
            hard = table[~solved]
            insisted = element.insist(hard)
            table[~solved] = hard
            solved[~solved] = insisted

        smooth = solved.all()
        moved = slice(None) if smooth else solved
        if columns:
            slopes[moved] = element.carry(table[moved], slopes[moved], columns)
        _advance(element, table, moved)
        arrived = solved & last
        if record is not None:
            record[which[arrived], node[arrived] - 1] = table[arrived, element.stages]
        node += arrived
        over = finished = node == len(nodes)
        if smooth and last.all():
            step[:], failures[:] = np.inf, 0
        else:
            step = np.where(arrived, np.inf, table[:, element.length] * np.where(solved, 2, 0.25))
            failures = np.where(arrived, 0, failures + ~solved)
            shortest = _SHORTEST_STEP * table[:, element.clock] + _SHORTEST_FIRST_STEP
            over = finished | (failures > retries) | (step < shortest)
        if over.any():
            arrival.states[which[finished]] = table[finished, element.start]
            arrival.slopes[which[finished]] = slopes[finished]
            going = ~over
            table, slopes, which = table[going], slopes[going], which[going]
            node, step, failures = node[going], step[going], failures[going]

    # At time 0 the states are known even if the rates are not, as with 1/sqrt(t).
    unmoved = (rows[:, element.system.time] == 0) & np.isnan(arrival.states[:, 0])
    arrival.states[unmoved], arrival.slopes[unmoved] = initial[unmoved], initial_slopes[unmoved]
    return arrival


def _advance(element: Element, table: Array, moved: slice | Array) -> None:
    ends = table[moved, element.end]
    table[moved, element.clock] += table[moved, element.length]
    table[moved, element.start] = ends
    table[moved, element.peak] = np.maximum(table[moved, element.peak], np.abs(ends))
