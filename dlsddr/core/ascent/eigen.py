"""Small symmetric eigenproblems, many side by side."""

import numpy as np

from dlsddr.core.jit import LANES, Array, compiled, inlined, plain, subroutine_no_alloc

_TRISECTION = tuple(
    np.polynomial.Chebyshev.interpolate(lambda s: np.cos(np.arccos(s * s - 1) / 3), 7, (0, 2**0.5))
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
)


@inlined
def largest_eigenvalue(xx: float, xy: float, yy: float, xz: float, yz: float, zz: float) -> float:
    """Return that of a symmetric 3 x 3 matrix, by the trigonometric solution of its cubic."""
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    radius = np.sqrt((xx * xx + yy * yy + zz * zz) / 6 + (xy * xy + xz * xz + yz * yz) / 3) + 1e-90
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    # In this root, cos(arccos(r) / 3) is smooth. The polynomial fits it within 1e-7.
    root, cosine = np.sqrt(max(1 + determinant / (2 * radius * radius * radius), 0.0)), 0.0
    for coefficient in _TRISECTION:
        cosine = cosine * root + coefficient
    return mean + 2 * radius * cosine


@subroutine_no_alloc
def _rotate(left: Array, right: Array, cosine: Array, sine: Array, n: int) -> None:
    for i in range(n):
        x, y = left[i], right[i]
        left[i] = cosine[i] * x - sine[i] * y
        right[i] = sine[i] * x + cosine[i] * y


@subroutine_no_alloc
def diagonalize(matrices: Array, vectors: Array, n: int, scratch: Array) -> None:
    """Diagonalise ``n`` lanes of ``matrices`` (D, D, lanes; lower triangle) by Jacobi rotations.

    The eigenvalues are left on the diagonal, and ``vectors[k]`` belongs to the k-th. For D = 2
    one rotation is the closed form. The number of sweeps is fixed, so lanes stay independent.
    """
    size = len(matrices)
    cosine, sine = scratch[0], scratch[1]
    vectors[:] = 0.0
    for a in range(size):
        vectors[a, a] = 1.0
    for _ in range(1 if size == 2 else 3 + int(np.log2(size))):
        for q in range(size):
            for p in range(q):
                first, second, between = matrices[p, p], matrices[q, q], matrices[q, p]
                for i in range(n):
                    gap, twice = second[i] - first[i], 2 * between[i]
                    # Squares of what is long since negligible would be slow subnormal numbers.
                    twice = twice if abs(twice) > 1e-20 * abs(gap) else 0.0
                    root = np.sqrt(gap * gap + twice * twice) + 1e-150
                    sine[i] = twice / (gap + (root if gap >= 0 else -root))
                for i in range(n):
                    shift = sine[i] * between[i]
                    first[i] -= shift
                    second[i] += shift
                    between[i] = 0.0
                for i in range(n):
                    cosine[i] = 1 / np.sqrt(1 + sine[i] * sine[i])
                    sine[i] *= cosine[i]
                for r in range(size):
                    _rotate(vectors[p, r], vectors[q, r], cosine, sine, n)
                    if r != p and r != q:
                        left, right = matrices[max(p, r), min(p, r)], matrices[max(q, r), min(q, r)]
                        _rotate(left, right, cosine, sine, n)


def symmetric_eigen(matrices: Array) -> tuple[Array, Array]:
    """Do as `numpy.linalg.eigh` for ``matrices`` (n, D, D), which is several times slower."""
    if matrices.shape[1] > 3:
        return np.linalg.eigh(matrices)
    return _sorted_eigen(plain(matrices))


@compiled
def _sorted_eigen(matrices: Array) -> tuple[Array, Array]:
    count, size, _ = matrices.shape
    values, vectors = np.zeros((count, size)), np.zeros((count, size, size))
    tile, found = np.zeros((size, size, LANES)), np.zeros((size, size, LANES))
    scratch = np.zeros((2, LANES))
    for start in range(0, count, LANES):
        n = min(LANES, count - start)
        for i in range(n):
            for a in range(size):
                for b in range(a + 1):
                    tile[a, b, i] = matrices[start + i, a, b]
        diagonalize(tile, found, LANES, scratch)
        for i in range(n):
            for k in range(size):
                own, rank = tile[k, k, i], 0
                for other in range(size):
                    rank += tile[other, other, i] < own or (
                        tile[other, other, i] == own and other < k
                    )
                values[start + i, rank] = own
                for a in range(size):
                    vectors[start + i, a, rank] = found[k, a, i]
    return values, vectors
