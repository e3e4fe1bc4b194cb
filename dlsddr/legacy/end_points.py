"""Match the ends of climbs to peaks that each have a shape of their own."""

import numpy as np

from dlsddr.core.fields.paper_clusters import EndPoints
from dlsddr.core.jit import Array, compiled, plain, plain_parts


@compiled
def _match(ends: Array, peaks: EndPoints) -> Array:
    found = np.full(len(ends), -1, np.int32)
    places, metrics = peaks
    offset = np.empty(ends.shape[1])
    for i in range(len(ends)):
        best = 1.0
        for m in range(len(places)):
            distance = 0.0
            for a in range(len(offset)):
                offset[a] = ends[i, a] - places[m, a]
            for a in range(len(offset)):
                along = 0.0
                for b in range(a + 1):
                    along += metrics[m, a, b] * offset[b]
                distance += along * along
                if not distance < best:
                    break
            if distance < best:
                found[i], best = m, distance
    return found


class ShapedEndPoints(EndPoints):
    def match(self, ends: Array) -> Array:
        return _match(plain(ends), plain_parts(EndPoints(*self)))
