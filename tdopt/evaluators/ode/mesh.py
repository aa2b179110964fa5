"""The automatic mesh: elements are halved where their error reaches the responses."""

from typing import NamedTuple

import numpy as np

from tdopt import limits
from tdopt.evaluators.ode.element import Element
from tdopt.evaluators.ode.integrate import march
from tdopt.numerics.arrays import Array

POINTS = 5
FIRST_NODES = (0.0, 0.125, 0.25, 0.5, 1.0)

_ROUNDS = 60
_RETRIES = 500
_SHORTEST_ELEMENT = 1e-12
#: No response is asked for a smaller relative error than this.
_ROUNDING = 1e-12
_RECORDED_ENTRIES = 4_000_000


class _Errors(NamedTuple):
    """By row and element: the responses' error over that allowed, and whether the element is too long."""

    shares: Array
    unsolved: Array


def halved(nodes: Array, chosen: Array | slice = slice(None)) -> Array:
    """``nodes`` with the midpoints of the ``chosen`` elements."""
    return np.union1d(nodes, ((nodes[:-1] + nodes[1:]) / 2)[chosen])


def refine(element: Element, nodes: Array, rows: Array, accuracy: Array) -> Array:
    """A mesh that holds ``nodes`` and aims at an absolute ``accuracy`` for each response on ``rows``.

    Rows that cannot be integrated are ignored. Refining ends early at the limit on elements, or when
    four times as many no longer halve the error.
    """
    best, best_nodes, first_splits = np.inf, nodes, 0
    for _ in range(_ROUNDS):
        shares, unsolved = _estimate(element, nodes, rows, accuracy)
        totals = shares.sum(axis=1)
        unmet = (totals > 1) | unsolved.any(axis=1)
        if not unmet.any():
            break
        if unsolved.any() or totals.max() < best / 2:
            best, best_nodes = np.inf if unsolved.any() else totals.max(), nodes
        elif len(nodes) > 4 * len(best_nodes):
            return best_nodes
        rows, shares = rows[unmet], shares[totals > 1]

        large = shares > np.maximum(1 / shares.shape[1], 0.03 * shares.max(axis=1, keepdims=True))
        urgency = np.where(unsolved.any(axis=0), np.inf, (shares * large).max(axis=0, initial=0))
        urgency[np.diff(nodes) < _SHORTEST_ELEMENT] = 0
        room = limits.MESH_ELEMENTS - (len(nodes) - 1)
        chosen = np.argsort(-urgency, kind="stable")[: min(np.count_nonzero(urgency), max(room, 0))]
        if not chosen.size:
            break
        nodes = halved(nodes, chosen)
        first_splits = first_splits + 1 if urgency[0] else 0
        if first_splits > 2 and room >= chosen.size + 2:
            # An initial layer: grade the mesh towards it three halvings at a time.
            nodes = np.union1d(nodes, [nodes[1] / 4, nodes[1] / 2])
    return nodes


def _estimate(element: Element, nodes: Array, rows: Array, accuracy: Array) -> _Errors:
    size = max(1, _RECORDED_ENTRIES // (2 * len(nodes) * element.points * len(element.system.states)))
    parts = [_compare(element, nodes, rows[i : i + size], accuracy) for i in range(0, len(rows) or 1, size)]
    return _Errors(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def _compare(element: Element, nodes: Array, rows: Array, accuracy: Array) -> _Errors:
    """Set each element against its two halves, and carry the difference to the responses by its slopes."""
    system, count = element.system, len(element.system.states)
    errors = _Errors(np.zeros((len(rows), len(nodes) - 1)), np.zeros((len(rows), len(nodes) - 1), dtype=bool))
    record = np.full((len(rows), 2 * len(nodes) - 2, count * element.points), np.nan)
    ends = march(element, halved(nodes), rows, retries=_RETRIES, record=record).states
    values, influence, _ = system.measure(rows, ends, ())
    usable = np.isfinite(values).all(axis=1) & np.isfinite(record).all(axis=(1, 2))
    rows, values, influence = rows[usable], values[usable], influence[usable]

    stages = record[usable, 1::2, element.points - 1 :: element.points]
    path = np.concatenate([system.start(rows, ())[0][:, None], stages], axis=1)
    peaks = np.maximum.accumulate(np.abs(path), axis=1)
    # The halves have an error too, which at a kink is half that of the whole.
    allowed = np.maximum(accuracy / 2, _ROUNDING * np.abs(values)) + 1e-300
    identity = np.tile(np.eye(count), (len(rows), 1, 1))
    for index in reversed(range(len(nodes) - 1)):
        table = element.table(rows, path[:, index])
        table[:, element.clock], table[:, element.length] = nodes[index], nodes[index + 1] - nodes[index]
        table[:, element.peak] = peaks[:, index]
        solved = element.solve(table)
        transition = np.where(solved[:, None, None], element.carry(table, identity, ()), identity)
        gap = np.where(solved[:, None], table[:, element.end] - path[:, index + 1], 0)[:, :, None]
        errors.unsolved[usable, index] = ~solved
        errors.shares[usable, index] = np.nan_to_num(np.abs(influence @ gap)[:, :, 0] / allowed).max(axis=1)
        influence = influence @ transition
    return errors
