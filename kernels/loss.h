// Robust losses as functions of u = residual / (c * scale). A NaN gets weight 0.
#pragma once
#include "lanes.h"

enum Loss { HUBER = 0, BISQUARE = 1 };

// psi(u) / u
template <class T, class V> DEVICE V loss_weight(i64 loss, V u) {
    if (loss == HUBER) return u == u ? T(1) / greatest(magnitude(u), splat<V>(T(1))) : V{};
    const V slack = greatest(T(1) - u * u, V{});
    return slack * slack;
}

// psi'(u)
template <class T, class V> DEVICE V loss_curvature(i64 loss, V u) {
    const V square = u * u;
    if (loss == HUBER) return square <= T(1) ? splat<V>(T(1)) : V{};
    return square <= T(1) ? (T(1) - square) * (T(1) - T(5) * square) : V{};
}
