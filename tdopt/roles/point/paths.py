"""The best choice of rising sampling times on a grid, by dynamic programming.

A *path* picks a grid index j_k for each sample k. Its total is

    Σ gains[k, j_k] + Σ links[k][j_k, j_{k+1}],

so the best total of the samples up to k, given j_k, follows from that up to k - 1 (Bellman's recursion, as
in the Viterbi algorithm). One sweep forward and one backward give the best path through every (k, j). They
take time in proportion to samples × grid, and with links to samples × grid².

All arrays have a leading axis, for as many independent cases.
"""

import numpy as np

from tdopt.numerics.arrays import Array


class Paths:
    """The best paths for ``gains`` (case, sample, index) and ``links``, which are -inf where forbidden.

    ``links`` has an array (case, index, next index) for each gap, or is empty. ``followers[j]`` is the first
    index that may follow ``j``.
    """

    def __init__(self, gains: Array, links: list[Array], followers: Array) -> None:
        size = gains.shape[2]
        leaders = np.searchsorted(followers, np.arange(size), side="right") - 1  # the last that may precede
        forward, self._earlier = _sweep(gains, links, leaders)
        reversed_links = {id(link): link[:, ::-1, ::-1].mT for link in links}
        mirrored = [reversed_links[id(link)] for link in links[::-1]]
        backward, later = _sweep(gains[:, ::-1, ::-1], mirrored, (size - 1 - followers)[::-1])
        self._later = size - 1 - later[:, ::-1, ::-1]
        #: The best total of a path through each (case, sample, index).
        self.through = forward + backward[:, ::-1, ::-1] - np.where(gains > -np.inf, gains, 0.0)

    def best(self, most: int, hills_only: bool) -> tuple[Array, Array]:
        """Up to ``most`` paths for each case, each the best that takes one of its samples where it does.

        With ``hills_only``, moving that sample to a neighbouring index must not be better. The answer is
        each path's case, in rising order and with the best of a case first, and its indices (path, sample).
        """
        cases, samples, size = self.through.shape
        totals = self.through
        if hills_only:
            edged = np.pad(totals, ((0, 0), (0, 0), (1, 1)), constant_values=-np.inf)
            totals = np.where((totals > edged[..., :-2]) & (totals >= edged[..., 2:]), totals, -np.inf)
        totals = totals.reshape(cases, -1)
        # A path may turn up once for each of its samples.
        tried = 1 if most == 1 else most * samples
        places = np.argsort(-totals, axis=1, kind="stable")[:, :tried]
        case, rank = np.nonzero(np.take_along_axis(totals, places, axis=1) > -np.inf)
        paths = self._traced(case, *np.divmod(places[case, rank], size))
        distinct = np.sort(np.unique(np.c_[case, paths], axis=0, return_index=True)[1])
        case, paths = case[distinct], paths[distinct]
        kept = np.arange(len(case)) - np.searchsorted(case, case) < most
        return case[kept], paths[kept]

    def _traced(self, case: Array, sample: Array, index: Array) -> Array:
        """The best paths that take ``sample`` at ``index``."""
        count = self.through.shape[1]
        paths = np.repeat(index[:, None], count, axis=1)
        for k in range(count - 1, 0, -1):
            paths[:, k - 1] = np.where(k <= sample, self._earlier[case, k, paths[:, k]], paths[:, k - 1])
        for k in range(count - 1):
            paths[:, k + 1] = np.where(k >= sample, self._later[case, k, paths[:, k]], paths[:, k + 1])
        return paths


def _sweep(gains: Array, links: list[Array], leaders: Array) -> tuple[Array, Array]:
    """The best total up to each (case, sample, index), and the index of the sample before on that path."""
    totals, pointers = gains.copy(), np.zeros(gains.shape, dtype=int)
    indices = np.arange(gains.shape[2])
    barred = np.where(indices <= leaders[:, None], 0.0, -np.inf) if links else None  # (index, index before)
    for k in range(1, gains.shape[1]):
        before = totals[:, k - 1]
        if barred is not None:
            if k == 1 or links[k - 1] is not links[k - 2]:  # Most gaps share one array.
                into = np.add(links[k - 1].mT, barred, order="C")
            options = into + before[:, None]
            pointers[:, k] = options.argmax(axis=2)
            totals[:, k] += np.take_along_axis(options, pointers[:, k, :, None], axis=2)[..., 0]
        else:
            running = np.maximum.accumulate(before, axis=1)
            records = np.maximum.accumulate(np.where(before == running, indices, 0), axis=1)
            pointers[:, k] = records[:, leaders.clip(min=0)]
            totals[:, k] += np.where(leaders >= 0, running[:, leaders.clip(min=0)], -np.inf)
    return totals, pointers
