"""Link points that lie on a ridge into a graph of branches, without the spurs that noise grows."""

import heapq
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.filaments.flanks import FlankCounts
from dlsddr.core.jit import Array

# Lengths are in node radii, which are about the ridge's thickness.
_NEXT_DOOR = 2.6
# A density's side ridge stops short of the ridge that it runs into, so ends may reach further.
_LONGEST_BRIDGE = 5.0
_SHORTEST_LOOP = 10.0
_SHORTEST_BRANCH = 4.0
_SAME_JUNCTION = 3.0
_LEAST_ROWS = 8.0
# A side branch with less than this share of its parent's rows per length is noise.
_FAINTEST_BRANCH = 0.05
_MOST_NODES = 8000


class Skeleton:
    """Nodes strung along the ridge, and the links between them."""

    def __init__(
        self, points: Array, thickness: Array, weights: Array, flanks: FlankCounts
    ) -> None:
        """Build from ridge ``points`` (n, D) with their ``thickness`` and ``weights`` (n,)."""
        tree = KDTree(points)
        # Where points are sparser than the ridge is thin, they set the resolution.
        neighbours = min(len(points), max(5, len(points) // _MOST_NODES))
        sparseness = tree.query(points, k=[neighbours])[0][:, 0]
        # A ridge that is about to vanish is infinitely thick.
        usual = np.median(thickness)
        radii = np.maximum(np.minimum(thickness, 2 * usual), np.minimum(sparseness, 50 * usual))
        covered, nodes = np.zeros(len(points), bool), []
        for row in np.argsort(radii, kind="stable"):
            if not covered[row]:
                nodes.append(row)
                covered[tree.query_ball_point(points[row], radii[row])] = True
        self.places, self.radii = points[nodes], radii[nodes]
        self._tree = KDTree(self.places)
        self._masses = np.bincount(self._tree.query(points)[1], weights, len(nodes))
        self.links: list[set[int]] = [set() for _ in nodes]
        self._link_neighbours()
        self._prune(fragments=False)
        self._drop_faint(flanks)
        self._bridge_gaps(flanks)
        self._cut_necks(flanks)
        self._prune(fragments=True)
        self._fuse_junctions()
        self._trim_ends()
        self._prune(fragments=True)

    def branches(self) -> Iterator[list[int]]:
        """Yield the nodes of each stretch between ends and junctions. A loop ends on its start."""
        seen: set[tuple[int, int]] = set()
        for start in sorted(range(len(self.links)), key=lambda node: len(self.links[node]) == 2):
            for second in sorted(self.links[start]):
                if (start, second) not in seen:
                    path = self._walk(start, second)
                    for a, b in pairwise(path):
                        seen.update([(a, b), (b, a)])
                    yield path

    def _walk(self, start: int, second: int) -> list[int]:
        path = [start, second]
        while len(self.links[path[-1]]) == 2 and path[-1] != start:
            path.extend(self.links[path[-1]] - {path[-2]})
        return path

    def _gap(self, a: int, b: int) -> float:
        return float(np.linalg.norm(self.places[a] - self.places[b]))

    def _length(self, path: list[int]) -> float:
        return float(np.linalg.norm(np.diff(self.places[path], axis=0), axis=1).sum())

    def _span(self, path: list[int]) -> float:
        """Return a path's length in radii."""
        return self._length(path) / float(np.median(self.radii[path]))

    def _cut(self, path: list[int]) -> None:
        for a, b in pairwise(path):
            self.links[a].discard(b)
            self.links[b].discard(a)

    def _link_unless_near(self, a: int, b: int) -> bool:
        """Link two nodes unless that would close a small loop."""
        limit = _SHORTEST_LOOP * max(self.radii[a], self.radii[b], self._gap(a, b) / 3)
        queue, reached = [(0.0, a)], set()
        while queue and queue[0][0] < limit:
            distance, node = heapq.heappop(queue)
            if node == b:
                return False
            if node not in reached:
                reached.add(node)
                for other in self.links[node] - reached:
                    heapq.heappush(queue, (distance + self._gap(node, other), other))
        self.links[a].add(b)
        self.links[b].add(a)
        return True

    def _link_neighbours(self) -> None:
        gaps, others = self._tree.query(self.places, k=list(range(1, min(8, len(self.places)) + 1)))
        close = gaps < _NEXT_DOOR * np.sqrt(self.radii[:, None] * self.radii[others])
        for at in np.argsort(np.where(close, gaps, np.inf), axis=None, kind="stable")[
            : close.sum()
        ]:
            node, rank = divmod(int(at), gaps.shape[1])
            self._link_unless_near(node, int(others[node, rank]))

    def _drop_faint(self, flanks: FlankCounts) -> None:
        faint = []
        for path in self.branches():
            forks = [len(self.links[end]) > 2 for end in (path[0], path[-1])]
            # A short link between junctions has too few rows to be judged by itself.
            if all(forks) and self._span(path) < _SHORTEST_BRANCH:
                continue
            # The rows at a junction belong to the other branches too.
            judged = slice(int(forks[0]), len(path) - forks[1])
            if not flanks.stands_out(self.places[path], self.radii[path], judged):
                faint.append(path)
        for path in faint:
            self._cut(path)

    def _cut_necks(self, flanks: FlankCounts) -> None:
        for path in list(self.branches()):
            for at in flanks.necks(self.places[path], np.quantile(self.radii[path], 0.25)):
                self._cut(path[at : at + 2])

    def _bridge_gaps(self, flanks: FlankCounts) -> None:
        """Continue each free end to the nearest node ahead of it."""
        bridges = []
        for end, links in enumerate(self.links):
            if len(links) != 1:
                continue
            behind = self._walk(end, min(links))[:4]
            heading = self.places[end] - self.places[behind[-1]]
            radius = float(np.median(self.radii[behind]))
            for other in self._tree.query_ball_point(self.places[end], _LONGEST_BRIDGE * radius):
                way = self.places[other] - self.places[end]
                ahead = way @ heading > 0.6 * np.linalg.norm(way) * np.linalg.norm(heading)
                near = self._gap(end, other) < _LONGEST_BRIDGE * self.radii[other]
                if not (ahead and near and self.links[other]):
                    continue
                if flanks.carries_on(self.places[behind], self.places[other], radius):
                    bridges.append((self._gap(end, other), end, other))
        for _, end, other in sorted(bridges):
            if len(self.links[end]) == 1:
                self._link_unless_near(end, other)

    def _prune(self, *, fragments: bool) -> None:
        """Cut spurs, the lightest first, so that a forked end keeps its stronger prong."""
        while True:
            doomed = []
            for path in self.branches():
                path = path if len(self.links[path[0]]) == 1 else path[::-1]
                first, last = len(self.links[path[0]]), len(self.links[path[-1]])
                alone = max(first, last) <= 2
                mass = self._masses[path if alone else path[:-1]].sum()
                weak = mass < _LEAST_ROWS or self._span(path) < _SHORTEST_BRANCH
                if alone:
                    weak &= fragments
                else:
                    parent = self._masses[path[-1]] / self.radii[path[-1]]
                    weak = first == 1 and (
                        weak or mass / self._length(path) < _FAINTEST_BRANCH * parent
                    )
                if weak:
                    doomed.append((mass, path))
            if not doomed:
                return
            touched = set()
            for _, path in sorted(doomed):
                if path[-1] not in touched:
                    touched.add(path[-1])
                    self._cut(path)

    def _fuse_junctions(self) -> None:
        """Make one crossing of two junctions that lie within the ridge's thickness."""
        for path in list(self.branches()):
            kept, gone = path[0], path[-1]
            forks = min(len(self.links[kept]), len(self.links[gone])) > 2
            if (
                forks
                and kept != gone
                and path[1] in self.links[kept]
                and self._span(path) < _SAME_JUNCTION
            ):
                self._cut(path)
                for other in list(self.links[gone]):
                    self._cut([gone, other])
                    if other != kept:
                        self.links[kept].add(other)
                        self.links[other].add(kept)

    def _trim_ends(self) -> None:
        """End each curve where its rows fall to half: beyond that lies only the noise's tail."""
        for end in [node for node, links in enumerate(self.links) if len(links) == 1]:
            if len(self.links[end]) != 1:
                continue
            path = self._walk(end, min(self.links[end]))[:12]
            if len(path) > 3:
                along = np.r_[
                    0, np.cumsum(np.linalg.norm(np.diff(self.places[path], axis=0), axis=1))
                ]
                density = self._masses[path] / np.gradient(along)
                first = int(np.argmax(density >= 0.5 * np.median(density[2:])))
                self._cut(path[: min(first, len(path) - 3) + 1])
