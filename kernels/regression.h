// One linear model per problem: its data, its residuals and weighted least squares steps.
#pragma once
#include "cholesky.h"

// P is the number of terms, or 0 to take it at run time. A Shared design is contiguous, has no
// missing value and is read in place; any other is copied to scratch with its series.
// Scratch: 2 values a step (p more unless Shared), and when P is 0, 1 more and triangle(p) + 2 p.
// If Weighted, 1 more a step, and `weigh` must be called.
template <class Team, int P, bool Shared, bool Weighted = false> struct Regression {
    using T = typename Team::T;
    using V = typename Team::V;

    Team& team;
    const int runtime_terms;
    const i64 steps;
    const T* shared_design;
    Scratch<V> y, residual, weights, design;  // y and residual are NaN where an observation is missing
    Scratch<V> cases;  // how many copies each observation counts as
    Small<V, P> coef, step;
    Small<V, triangle(P)> gram;
    V count{}, smallest;  // smallest: the least |y| above zero

    DEVICE int terms() const { return P ? P : runtime_terms; }

    DEVICE V x(i64 i, int j) const {
        if constexpr (Shared) return splat<V>(shared_design[i * terms() + j]);
        else return design[i * terms() + j];
    }

    DEVICE Regression(Team& team, const View<T>& ys, const View<T>& xs, i64 length, int width)
        : team(team), runtime_terms(width), steps(team.steps(length)), shared_design(xs.data),
          y(team.scratch.take(steps)), residual(team.scratch.take(steps)),
          weights(team.scratch.take(P ? 0 : steps)),
          design(team.scratch.take(Shared ? 0 : steps * width)),
          cases(team.scratch.take(Weighted ? steps : 0)), coef(team.scratch, width),
          step(team.scratch, width), gram(team.scratch, triangle(width)) {
        const int p = terms();
        const V infinity = splat<V>(Limits<T>::infinity());
        smallest = infinity;
        ROLLED_UNSIZED for (i64 i = 0; i < steps; ++i) {
            V value = team.read(ys.data, ys.stride[0], ys.stride[1], i, length);
            if constexpr (!Shared) {
                UNROLL_SIZED for (int j = 0; j < p; ++j)
                    design[i * p + j] = or_zero(
                        team.read(xs.data + j * xs.stride[2], xs.stride[0], xs.stride[1], i, length));
            }
            const auto present = magnitude(value) < infinity;
            y[i] = residual[i] = present ? value : splat<V>(Limits<T>::nan());
            count += present ? splat<V>(T(1)) : V{};
            smallest = least(value == T(0) ? infinity : magnitude(value), smallest);
        }
        count = team.sum(count);
        smallest = team.min(smallest);
        smallest = smallest < infinity ? smallest : V{};
        UNROLL_SIZED for (int j = 0; j < p; ++j) coef[j] = V{};
    }

    // Observations without a weight above 0 become missing. Returns the total weight of the rest.
    DEVICE V weigh(const View<T>& ws, i64 length) {
        V total{};
        count = V{};
        ROLLED_UNSIZED for (i64 i = 0; i < steps; ++i) {
            const V w = team.read(ws.data, ws.stride[0], ws.stride[1], i, length);
            const auto present = (w > T(0)) & (y[i] == y[i]);
            y[i] = residual[i] = present ? y[i] : splat<V>(Limits<T>::nan());
            total += cases[i] = present ? w : V{};
            count += present ? splat<V>(T(1)) : V{};
        }
        count = team.sum(count);
        return team.sum(total);
    }

    DEVICE V counted(i64 i, V w) const {
        if constexpr (Weighted) return w * cases[i];
        else return w;
    }

    DEVICE void update_residuals() {
        const int p = terms();
        ROLLED_UNSIZED for (i64 i = 0; i < steps; ++i) {
            V r = y[i];
            UNROLL_SIZED for (int j = 0; j < p; ++j) r -= x(i, j) * coef[j];
            residual[i] = r;
        }
    }

    // Fill `gram` with X'WX and `step` with X'Wr, where W = weight(residual).
    template <class Weight> DEVICE void accumulate(Weight weight) {
        if constexpr (P == 0) {
            ROLLED_UNSIZED for (i64 i = 0; i < steps; ++i) weights[i] = counted(i, weight(residual[i]));
            accumulate_by_tiles();
        } else {
            accumulate_at_once(weight);
        }
    }

    // With too many terms for the registers, sum 3 x 3 of them at a time.
    DEVICE void accumulate_by_tiles() {
        const int p = terms();
        ROLLED_UNSIZED for (int j = 0; j < p; j += 3) {
            const int rows[3] = {j, least(j + 1, p - 1), least(j + 2, p - 1)};
            V with_residual[3] = {};
            ROLLED_UNSIZED for (i64 i = 0; i < steps; ++i) {
                const V wr = weights[i] * or_zero(residual[i]);
                UNROLL for (int a = 0; a < 3; ++a) with_residual[a] += wr * x(i, rows[a]);
            }
            UNROLL for (int a = 0; a < 3; ++a) step[rows[a]] = team.sum(with_residual[a]);

            ROLLED_UNSIZED for (int k = 0; k <= j; k += 3) {
                const int columns[3] = {k, least(k + 1, p - 1), least(k + 2, p - 1)};
                V sums[9] = {};
                ROLLED_UNSIZED for (i64 i = 0; i < steps; ++i) {
                    UNROLL for (int a = 0; a < 3; ++a) {
                        const V wx = weights[i] * x(i, rows[a]);
                        UNROLL for (int b = 0; b < 3; ++b) sums[3 * a + b] += wx * x(i, columns[b]);
                    }
                }
                UNROLL for (int cell = 0; cell < 9; ++cell) {
                    const int row = rows[cell / 3], column = columns[cell % 3];
                    if (column <= row) gram[at(row, column)] = team.sum(sums[cell]);
                }
            }
        }
    }

    template <class Weight> DEVICE void accumulate_at_once(Weight weight) {
        constexpr int p = P;
        UNROLL_SIZED for (int j = 0; j < p; ++j) {
            step[j] = V{};
            UNROLL_SIZED for (int k = 0; k <= j; ++k) gram[at(j, k)] = V{};
        }
        ROLLED_UNSIZED for (i64 i = 0; i < steps; ++i) {
            const V w = counted(i, weight(residual[i])), r = or_zero(residual[i]);
            UNROLL_SIZED for (int j = 0; j < p; ++j) {
                const V wx = w * x(i, j);
                step[j] += wx * r;
                UNROLL_SIZED for (int k = 0; k <= j; ++k) gram[at(j, k)] += wx * x(i, k);
            }
        }
        UNROLL_SIZED for (int j = 0; j < p; ++j) {
            step[j] = team.sum(step[j]);
            UNROLL_SIZED for (int k = 0; k <= j; ++k) gram[at(j, k)] = team.sum(gram[at(j, k)]);
        }
    }

    DEVICE void accumulate_unweighted() {
        accumulate([](V r) { return r == r ? splat<V>(T(1)) : V{}; });
    }

    DEVICE V mean_magnitude() {
        V total{};
        ROLLED_UNSIZED for (i64 i = 0; i < steps; ++i) total += magnitude(or_zero(residual[i]));
        return team.sum(total) / count;
    }

    // How large a residual rounding alone can make.
    DEVICE V rounding() {
        const int p = terms();
        V size = smallest;
        UNROLL_SIZED for (int j = 0; j < p; ++j) size += magnitude(coef[j]);
        return size * Limits<T>::epsilon;
    }

    // Write `multiplier` times the inverse of the factored `gram`. Overwrites `step`.
    DEVICE void write_inverse(T* out, V multiplier) {
        const int p = terms();
        ROLLED for (int j = 0; j < p; ++j) {
            UNROLL_SIZED for (int k = 0; k < p; ++k) step[k] = splat<V>(T(j == k));
            solve<V>(gram, step, p);
            UNROLL_SIZED for (int k = 0; k < p; ++k)
                team.write(out + j * p + k, i64(p) * p, step[k] * multiplier);
        }
    }
};
