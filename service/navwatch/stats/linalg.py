"""Kernels for small dense matrices. LAPACK's call overhead exceeds the whole cost at these sizes."""

import math

from navwatch.compiled import Array, kernel


@kernel
def cholesky(A: Array, L: Array) -> bool:
    """Factor the leading block of A that has L's size. False unless it is positive definite."""
    n = len(L)
    for j in range(n):
        total = A[j, j]
        for k in range(j):
            total -= L[j, k] * L[j, k]
        if not total > 0:
            return False
        L[j, j] = root = math.sqrt(total)
        inverse = 1 / root
        for i in range(j + 1, n):
            total = A[i, j]
            for k in range(j):
                total -= L[i, k] * L[j, k]
            L[i, j], L[j, i] = total * inverse, 0.0
    return True


@kernel
def invert_lower(L: Array) -> None:
    """L <- inverse(L)."""
    for i in range(len(L)):
        L[i, i] = inverse = 1 / L[i, i]
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total -= L[i, k] * L[k, j]
            L[i, j] = total * inverse


@kernel
def solve_lower(L: Array, v: Array) -> None:
    """v <- inverse(L) v."""
    for i in range(len(L)):
        total = v[i]
        for k in range(i):
            total -= L[i, k] * v[k]
        v[i] = total / L[i, i]


@kernel
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def copy(source: Array, target: Array) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = source[i, j]


@kernel
def copy_vector(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@kernel
def clear(target: Array) -> None:
    for i in range(len(target)):
        target[i] = 0.0


@kernel
def identity(target: Array) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = 1.0 if i == j else 0.0


@kernel
def fill(target: Array, value: float) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = value


@kernel
def multiply(A: Array, B: Array, out: Array) -> None:
    """out <- A B. Zeros of A are skipped, so a state that A leaves out may hold anything, even NaN."""
    fill(out, 0.0)
    for i in range(A.shape[0]):
        for k in range(A.shape[1]):
            a = A[i, k]
            if a != 0:
                for j in range(B.shape[1]):
                    out[i, j] += a * B[k, j]


@kernel
def add_rows(weights: Array, rows: Array, out: Array) -> None:
    """out <- out + weights' rows. Four rows at a time, since going through `out` is most of the work."""
    count = len(rows)
    for k in range(0, count, 4):
        second, third, fourth = min(k + 1, count - 1), min(k + 2, count - 1), min(k + 3, count - 1)
        a, b = weights[k], weights[second] if k + 1 < count else 0.0
        c, d = weights[third] if k + 2 < count else 0.0, weights[fourth] if k + 3 < count else 0.0
        if a != 0 or b != 0 or c != 0 or d != 0:
            for j in range(len(out)):
                out[j] += a * rows[k, j] + b * rows[second, j] + (c * rows[third, j] + d * rows[fourth, j])


@kernel
def multiply_vector(A: Array, v: Array, out: Array) -> None:
    """out[:len(A)] <- A v. Zeros of A are skipped, as in `multiply`."""
    for i in range(A.shape[0]):
        out[i] = 0.0
        for k in range(A.shape[1]):
            if A[i, k] != 0:
                out[i] += A[i, k] * v[k]


@kernel
def diagonalise(C: Array, vectors: Array) -> None:
    """Jacobi's method: leave C's eigenvalues on its diagonal, and turn each row of `vectors` into that basis."""
    n = len(C)
    for _ in range(20):
        turned = False
        for p in range(n - 1):
            for q in range(p + 1, n):
                off = C[p, q]
                if not off * off > 1e-22 * abs(C[p, p] * C[q, q]):
                    continue
                turned = True
                half = 0.5 * (C[q, q] - C[p, p])
                side = half + math.copysign(math.sqrt(half * half + off * off), half)
                tangent, length = off / side, math.copysign(math.sqrt(side * side + off * off), side)
                c, s = side / length, off / length
                C[p, p] -= tangent * off
                C[q, q] += tangent * off
                C[p, q] = C[q, p] = 0.0
                for k in range(n):
                    if k != p and k != q:
                        a, b = C[k, p], C[k, q]
                        C[k, p] = C[p, k] = c * a - s * b
                        C[k, q] = C[q, k] = s * a + c * b
                for k in range(len(vectors)):
                    a, b = vectors[k, p], vectors[k, q]
                    vectors[k, p] = c * a - s * b
                    vectors[k, q] = s * a + c * b
        if not turned:
            return


@kernel
def tridiagonalise(A: Array, p: Array) -> None:
    """Householder's reduction, on the lower triangle only. `p` is workspace."""
    for m in range(len(A) - 1, 1, -1):
        v = A[m]
        norm2 = 0.0
        for k in range(m):
            norm2 += v[k] * v[k]
        if norm2 < 1e-200:
            continue
        alpha = -math.copysign(math.sqrt(norm2), v[m - 1])
        beta = 1 / (norm2 - alpha * v[m - 1])
        v[m - 1] -= alpha
        for i in range(m):
            total = A[i, i] * v[i]
            for k in range(i):
                total += A[i, k] * v[k]
                p[k] += A[i, k] * v[i]
            p[i] = total
        gamma = 0.0
        for i in range(m):
            gamma += p[i] * v[i]
        gamma *= 0.5 * beta
        for i in range(m):
            p[i] = beta * (p[i] - gamma * v[i])
            for k in range(i + 1):
                A[i, k] -= v[i] * p[k] + p[i] * v[k]
        v[m - 1] = alpha


@kernel
def largest_eigenvalue(A: Array, work: Array) -> float:
    """The largest eigenvalue of the symmetric matrix whose lower triangle is in A, which is destroyed.

    Laguerre's iteration on the characteristic polynomial falls to the largest root from any point above it.
    """
    n = len(A)
    tridiagonalise(A, work)
    x = 0.0
    for i in range(n):
        x = max(x, A[i, i] + (abs(A[i, i - 1]) if i > 0 else 0.0) + (abs(A[i + 1, i]) if i + 1 < n else 0.0))
    if not x > 1e-100:
        return x
    unit, x = x, 1.0  # In units of Gershgorin's bound the polynomial can neither overflow nor underflow.
    per_unit = 1 / unit
    for _ in range(100):
        f, df, ddf, f0, df0, ddf0 = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for i in range(n):
            a = x - A[i, i] * per_unit
            b = (A[i, i - 1] * per_unit) ** 2 if i > 0 else 0.0
            f, df, ddf, f0, df0, ddf0 = a * f - b * f0, f + a * df - b * df0, 2 * df + a * ddf - b * ddf0, f, df, ddf
        if not (f > 0 and df > 0):
            break
        step = n * f / (df + math.sqrt(max((n - 1) * ((n - 1) * df * df - n * f * ddf), 0.0)))
        x -= step
        if step < 1e-11 * x:
            break
    return x * unit
