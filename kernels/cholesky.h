// Small symmetric systems, one per lane. Matrices are packed by rows of the lower triangle.
#pragma once
#include "team.h"

DEVICE constexpr int triangle(int size) { return size * (size + 1) / 2; }
DEVICE constexpr int at(int row, int column) { return triangle(row) + column; }

// Factor A = L D L' in place, leaving L below the diagonal and 1/D on it.
// Returns 1 in lanes where a pivot is under `threshold` times the trace, else 0.
template <class V, class T, class Matrix> DEVICE V factor(Matrix& a, int p, T threshold) {
    V trace{}, singular{};
    UNROLL_SIZED for (int j = 0; j < p; ++j) trace += a[at(j, j)];
    UNROLL_SIZED for (int j = 0; j < p; ++j) {
        UNROLL_SIZED for (int k = 0; k < j; ++k) {
            UNROLL_SIZED for (int l = 0; l < k; ++l) a[at(j, k)] -= a[at(j, l)] * a[at(k, l)];
        }
        V pivot = a[at(j, j)];
        UNROLL_SIZED for (int k = 0; k < j; ++k) {
            const V ratio = a[at(j, k)] * a[at(k, k)];
            pivot -= ratio * a[at(j, k)];
            a[at(j, k)] = ratio;
        }
        singular = pivot > trace * threshold ? singular : splat<V>(T(1));
        a[at(j, j)] = T(1) / pivot;
    }
    return singular;
}

// Overwrite b with the solution of A x = b, given factor(A). Returns b'x.
template <class V, class Matrix, class Vector> DEVICE V solve(Matrix& a, Vector& b, int p) {
    V energy{};
    UNROLL_SIZED for (int j = 0; j < p; ++j) {
        UNROLL_SIZED for (int k = 0; k < j; ++k) b[j] -= a[at(j, k)] * b[k];
        energy += b[j] * b[j] * a[at(j, j)];
    }
    UNROLL_SIZED for (int j = p - 1; j >= 0; --j) {
        b[j] *= a[at(j, j)];
        UNROLL_SIZED for (int k = j + 1; k < p; ++k) b[j] -= a[at(k, j)] * b[k];
    }
    return energy;
}
