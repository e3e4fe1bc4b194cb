"""Small inputs of the kinds that users report, each as ``(X, labels)``."""

import numpy as np


def groups(*parts):
    return np.vstack(parts), np.concatenate([np.full(len(p), k) for k, p in enumerate(parts)])


def fixes_on_two_continents(rng):
    return groups(*(place + 1e-4 * rng.normal(size=(100, 2)) for place in ([11, 49], [-68, -21])))


def close_places_and_bad_fixes(rng):
    places = (place + 1e-4 * rng.normal(size=(200, 2)) for place in ([16, 47], [16.003, 47.003]))
    return groups(*places, np.zeros((20, 2)))


def repeated_sites(rng):
    return groups(*(np.tile(site, (100, 1)) for site in 100 * rng.random((10, 2))))


def many_repeated_sites(rng):
    return groups(*(np.tile(site, (20, 1)) for site in 100 * rng.random((30, 2))))


def mostly_zero(rng):
    return groups(np.zeros((2450, 1)), 8 + rng.normal(size=(50, 1)))


def a_pile_beside_blobs(rng):
    return groups(np.zeros((20_000, 2)), *(rng.normal([8, y], 1, (100, 2)) for y in (8, 20)))


def two_values(rng):
    return groups(np.zeros((100, 1)), np.full((100, 1), 1000.0))


def indicator_columns(rng):
    labels = np.arange(200) // 100
    return np.c_[np.eye(2)[labels], 0.1 * rng.normal(size=200)], labels


def two_flat_groups(rng):
    return groups(rng.random((100, 1)), 1000 + rng.random((100, 1)))


def six_rows(rng):
    return np.c_[np.full(6, 7.0), [2, 3, 4, 20, 21, 22], np.zeros(6)], np.arange(6) // 3


def tiny_groups(rng):
    places = 100 * np.argwhere(np.ones((3, 4))) + 10 * rng.normal(size=(12, 2))
    return groups(*(place + rng.normal(size=(3, 2)) for place in places))


CLUSTER_CASES = [
    *(fixes_on_two_continents, close_places_and_bad_fixes, repeated_sites, many_repeated_sites),
    *(mostly_zero, a_pile_beside_blobs, two_values, indicator_columns, two_flat_groups),
    *(six_rows, tiny_groups),
]


def families(rng, scale=1):
    """Three families of four blobs; a row's family is its label over four."""
    places = np.array([[0, 0], [60, 0], [30, 50]])[:, None] + 8 * np.argwhere(np.ones((2, 2)))
    sizes = scale * rng.integers(60, 200, 12)
    return groups(*map(rng.normal, places.reshape(-1, 2), [1] * 12, np.c_[sizes, [2] * 12]))


def uneven_families(rng, rows=(3000, 150, 50)):
    """Three families 60 apart, each of three blobs 7 apart."""
    blobs, places = np.array([[0, 0], [7, 0], [3.5, 6]]), [[0, 0], [60, 0], [30, 50]]
    return groups(
        *(rng.normal(at + blobs.repeat(n, axis=0)) for at, n in zip(places, rows, strict=True))
    )


def scanned_walls(rng):
    """A spinning lidar sees each of four walls as a dozen lines."""
    turns, tilts = np.radians(np.mgrid[-18:18:0.2, -6:18:2]).reshape(2, -1)
    walls = []
    for bearing, distance in (0.2, 6), (1.7, 9), (3.4, 5), (4.9, 11):
        rays = np.c_[np.cos(turns + bearing), np.sin(turns + bearing), np.tan(tilts)]
        walls.append(rng.normal(distance / np.cos(turns), 0.02)[:, None] * rays)
    return groups(*walls)


def _on_ground(ground, *parts):
    X, labels = groups(ground, *parts)
    return X, labels - 1


def spots_in_a_haze(rng):
    """A round cell, in a thinner haze."""
    cell = rng.uniform(-1, 1, (2600, 2))
    ground = np.r_[cell[np.hypot(*cell.T) < 1], rng.uniform(-1.5, 1.5, (200, 2))]
    places = 0.4 * np.argwhere(np.ones((3, 3))) - 0.4 + rng.uniform(-0.08, 0.08, (9, 2))
    return _on_ground(ground, *(rng.normal(place, 0.017, (80, 2)) for place in places))


def stops_on_a_road(rng):
    def road(t):
        return np.c_[3000 * t, 400 * np.sin(5 * t)]

    stops = (rng.normal(place, 4, (200, 2)) for place in road(np.linspace(0.1, 0.9, 6)))
    return _on_ground(rng.normal(road(rng.random(1500)), 4), *stops)


def clumps_on_a_hill(rng):
    places = [0, 0], [1, 1], [-2, 0.5], [0.5, -1.5]
    return _on_ground(rng.normal(size=(8000, 2)), *(rng.normal(p, 0.04, (150, 2)) for p in places))


def clumps_on_a_ramp(rng):
    places = 0.3 + 0.4 * np.argwhere(np.ones((2, 2, 2))) + rng.uniform(-0.1, 0.1, (8, 3))
    ground = rng.random((8000, 3)) ** [0.4, 1, 1]
    return _on_ground(ground, *(rng.normal(place, 0.015, (200, 3)) for place in places))


def stars_in_a_field(rng):
    """Place, parallax and proper motion. One cluster lies on the field's own peak."""
    parallaxes = rng.lognormal(-0.7, 0.5, (10_000, 1))
    field = np.c_[2 * rng.random((10_000, 2)), parallaxes, rng.normal(0, parallaxes * [6, 4])]
    places, spreads = ([0.6, 0.5, 0.4, 0, 0], [1.3, 1.5, 1, 3, -2]), [0.06] * 3 + [0.12] * 2
    return _on_ground(field, *(rng.normal(place, spreads, (100, 5)) for place in places))


#: For ``cluster_all=False``. The ground has the label -1.
GROUND_CASES = [
    spots_in_a_haze,
    stops_on_a_road,
    clumps_on_a_hill,
    clumps_on_a_ramp,
    stars_in_a_field,
]


def _along(curve, n, noise, rng):
    length = np.linalg.norm(np.diff(curve(np.linspace(0, 1, 2000)), axis=0), axis=1).sum()
    return curve(rng.random(n)) + noise * rng.normal(size=(n, 2)), None, length


def one_road(rng):
    return _along(lambda t: np.c_[3000 * t, 400 * np.sin(5 * t)], 2000, 5, rng)


def thin_road(rng):
    return _along(lambda t: np.c_[3000 * t, 400 * np.sin(5 * t)], 2000, 1, rng)


def short_hook(rng):
    return _along(
        lambda t: (1 + 6 * t)[:, None] * np.c_[np.cos(6.6 * t), np.sin(6.6 * t)], 250, 0.2, rng
    )


def curve_in_an_image(rng):
    pixels = np.argwhere(np.ones((80, 80))).astype(float)
    ideal = 10 * np.exp(-0.08 * (pixels[:, 1] - 40 - 12 * np.sin(pixels[:, 0] / 12)) ** 2)
    length = _along(lambda t: np.c_[79 * t, 12 * np.sin(79 * t / 12)], 0, 0, rng)[2]
    return pixels, (ideal + 0.3 * rng.normal(size=6400)).clip(0), length


#: Each gives ``(X, weights, the length of its one curve)``.
RIDGE_CASES = [one_road, thin_road, short_hook, curve_in_an_image]
