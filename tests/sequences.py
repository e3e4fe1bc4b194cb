"""Blobs on two days, with what has become of each."""

import numpy as np

EVENTS = "stays", "drifts", "grows", "shrinks", "birth", "death", "split", "merger"
# In standard deviations: between the places of events, and between the halves of a split.
_SPACING, _APART = 24, 7


def two_days(n_events, size, rng, background=0.0, shape="round"):
    """Return the rows of each day, and for each event its kind and its middles on each day."""
    side = int(np.ceil(n_events ** (1 / min(size, 3))))
    cells = np.array(np.unravel_index(rng.permutation(side ** min(size, 3)), [side] * min(size, 3)))
    places = _SPACING * (np.pad(cells.T, [(0, 0), (0, max(size - 3, 0))]) + 0.0)[:n_events]
    days, events = ([], []), []
    for place, kind in zip(places, np.resize(EVENTS, n_events), strict=True):
        way, count = rng.normal(size=size), rng.integers(150, 600)
        way, place = way / np.linalg.norm(way), place + rng.uniform(-2, 2, size)
        halves = [place - _APART / 2 * way, place + _APART / 2 * way]
        middles = {
            "drifts": ([place], [place + rng.uniform(1, 2.5) * way]),
            "birth": ([], [place]),
            "death": ([place], []),
            "split": ([place], halves),
            "merger": (halves, [place]),
        }.get(kind, ([place], [place]))
        counts = count * np.array({"grows": [1, 5], "shrinks": [5, 1]}.get(kind, [1, 1]))
        for rows, own, n_rows in zip(days, middles, counts, strict=True):
            rows += [middle + _offsets(shape, n_rows, way, rng) for middle in own]
        events.append((kind, *middles))
    days = [np.vstack(rows) for rows in days]
    low, high = places.min(axis=0) - 12, places.max(axis=0) + 12
    extras = (round(len(rows) * background / (1 - background)) for rows in days)
    noise = (rng.uniform(low, high, (count, size)) for count in extras)
    return *(rng.permutation(np.r_[both]) for both in zip(days, noise, strict=True)), events


def _offsets(shape, count, way, rng):
    rows = rng.normal(size=(count, len(way)))
    if shape == "heavy":
        return 0.7 * rows / np.sqrt(rng.chisquare(4, (count, 1)) / 4)
    if shape == "flat":
        radii = 2.2 * rng.random((count, 1)) ** (1 / len(way))
        return radii * rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return 2 * rows - np.outer(rows @ way, way) if shape == "long" else rows


def are_told_right(events, first, second, load):
    """Judge the results of both days by the labels that their models give each middle."""
    ids, changes = second["cluster_stable_id"].values, second["cluster_change"].values
    children, parents = second["link_cluster"].values, second["link_parent"].values
    models, verdicts = (load(first), load(second)), []
    for kind, *middles in events:
        old, new = (
            set(model.predict(np.array(own)).tolist()) - {-1} if own else set()
            for model, own in zip(models, middles, strict=True)
        )
        change = {"birth": "new", "split": "split", "merger": "merged"}.get(kind, "continued")
        is_right = [len(old), len(new)] == list(map(len, middles))
        is_right &= all(changes[k] == change and set(parents[children == k]) == old for k in new)
        is_right &= len(old & set(ids[[*new]].tolist())) == bool(old and new)
        is_right &= bool(new) or old <= set(second["gone_stable_id"].values.tolist())
        verdicts.append(is_right)
    return np.array(verdicts)
