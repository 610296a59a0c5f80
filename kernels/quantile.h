// Quantile regression by induced smoothing. Defined by cpu_fallback/quantile.py.
#pragma once
#include "regression.h"
#include "smoothing.h"

template <class T> struct QuantileArgs {
    View<T> y;  // (series, length)
    View<T> x;  // (series, length, terms)
    View<T> start;  // (series, terms, terms): the first root
    View<T> floor;
    T* coef;
    T* root;
    i32* iterations;
    u8* status;
    i64 length;
    i64 terms;
    i64 adapt;
    i64 max_iter;
    double q;
    double tol;
};

// Scratch: that of Regression and SmoothingSearch, triangle(p), and when P is 0, 3 p + triangle(p).
template <class Team, int P> struct SmoothedQuantile {
    using T = typename Team::T;
    using V = typename Team::V;
    using Data = Regression<Team, P, false>;
    using Search = SmoothingSearch<T, V>;

    static DEVICE void run(const QuantileArgs<T>& a, Team& team) {
        Data data(team, a.y, a.x, a.length, int(a.terms));
        const int p = data.terms();
        Search search(team.scratch, int(a.terms));
        const V floor = team.read_own(a.floor.data, a.floor.stride[0]);
        ROLLED for (int j = 0; j < p; ++j) {
            ROLLED for (int k = 0; k <= j; ++k)
                search.lower[at(j, k)] = team.read_own(
                    a.start.data + j * a.start.stride[1] + k * a.start.stride[2], a.start.stride[0]);
        }
        const Scratch<V> gram = team.scratch.take(triangle(p));
        const V least_sharpness = T(0.5) / least_squares_scale(data, search, gram);
        find_extra_variance(data, search, T(4 * a.q * (1 - a.q)));

        V status = splat<V>(T(NOT_CONVERGED)), iterations{};
        ROLLED for (i64 iteration = 0;; ++iteration) {
            if (a.adapt) status = search.least_pivot() < floor ? splat<V>(T(EXACT_FIT)) : status;
            const auto running = status == T(NOT_CONVERGED);
            if (iteration == a.max_iter || !any_lane(running)) break;
            add_up(data, search, team.scratch, T(a.q), least_sharpness);
            add_usual_variance(search, gram, T(a.q * (1 - a.q)));
            status = search.advance(status, floor, a.adapt, T(a.tol));
            iterations += running ? splat<V>(T(1)) : V{};
        }

        const auto found = (status == T(OK)) | (status == T(NOT_CONVERGED));
        const V nan = splat<V>(Limits<T>::nan());
        ROLLED for (int j = 0; j < p; ++j) {
            team.write(a.coef + j, p, found ? search.coef[j] : nan);
            ROLLED for (int k = 0; k < p; ++k)
                team.write(a.root + j * p + k, i64(p) * p, found ? (k > j ? V{} : search.lower[at(j, k)]) : nan);
        }
        team.write(a.iterations, 1, iterations);
        team.write(a.status, 1, status);
    }

    // The root mean square residual. Leaves X'X in `gram`, and its factor in the search's hessian.
    static DEVICE V least_squares_scale(Data& data, Search& search, Scratch<V> gram) {
        const int p = data.terms();
        UNROLL_SIZED for (int j = 0; j < p; ++j) {
            search.step[j] = V{};
            UNROLL_SIZED for (int k = 0; k <= j; ++k) gram[at(j, k)] = V{};
        }
        V squares{};
        ROLLED for (i64 i = 0; i < data.steps; ++i) {
            const V y = data.y[i];
            gram = gram.here();
            squares += or_zero(y * y);
            UNROLL_SIZED for (int j = 0; j < p; ++j) {
                const V x = y == y ? data.x(i, j) : V{};
                search.step[j] += x * or_zero(y);
                UNROLL_SIZED for (int k = 0; k <= j; ++k) gram[at(j, k)] += x * data.x(i, k);
            }
        }
        ROLLED for (int j = 0; j < search.p; ++j) search.step[j] = data.team.sum(search.step[j]);
        ROLLED for (int k = 0; k < search.cells; ++k) search.hessian[k] = gram[k] = data.team.sum(gram[k]);
        search.decompose(search.hessian);
        search.divide_step(search.hessian, true);
        const V explained = search.dot(search.step, search.step);
        return root(magnitude(data.team.sum(squares) - explained) / data.count);
    }

    // Fills the data's residuals, which have no other use here.
    static DEVICE void find_extra_variance(Data& data, Search& search, T limit) {
        const int p = data.terms();
        ROLLED for (i64 i = 0; i < data.steps; ++i) {
            V leverage{};
            const Scratch<V> factor = search.hessian.here();
            UNROLL_SIZED for (int j = 0; j < p; ++j) {
                V value = data.x(i, j);
                UNROLL_SIZED for (int k = 0; k < j; ++k) value -= factor[at(j, k)] * data.step[k];
                value *= factor[at(j, j)];
                data.step[j] = value, leverage += value * value;
            }
            const auto high = (leverage > limit) & (data.y[i] == data.y[i]);
            data.residual[i] = high ? (T(1) - limit / leverage) * T(0.25) : V{};
        }
    }

    static DEVICE void add_up(Data& data, Search& search, Scratch<V> spare, T q, V least_sharpness) {
        const int p = data.terms();
        Small<V, P> coef(spare, p), u(spare, p), score(spare, p);
        Small<V, triangle(P)> hessian(spare, triangle(p));
        const Scratch<V> current = search.coef.here();
        UNROLL_SIZED for (int j = 0; j < p; ++j) {
            coef[j] = current[j], score[j] = V{};
            UNROLL_SIZED for (int k = 0; k <= j; ++k) hessian[at(j, k)] = V{};
        }
        ROLLED for (int k = 0; k < search.cells; ++k) search.variance[k] = V{};
        ROLLED for (i64 i = 0; i < data.steps; ++i) {
            V r = data.y[i], squared{};
            const auto present = r == r;
            const Scratch<V> lower = search.lower.here();
            data.design = data.design.here();
            UNROLL_SIZED for (int k = 0; k < p; ++k) {
                r -= data.x(i, k) * coef[k];
                V value{};
                UNROLL_SIZED for (int j = k; j < p; ++j) value += data.x(i, j) * lower[at(j, k)];
                u[k] = value, squared += value * value;
            }
            if (Team::cooperative && !any_lane(r * r < T(49) * squared)) {  // most of a long series
                const V slope = r > T(0) ? splat<V>(q) : present ? splat<V>(q - T(1)) : V{};
                UNROLL_SIZED for (int j = 0; j < p; ++j) score[j] += slope * u[j];
                continue;
            }
            const SmoothKink<T, V> kink(r, greatest(least_sharpness, inverse_bandwidth<T>(squared)));
            const V slope = present ? kink.slope + (q - T(1)) : V{};
            const V curvature = present ? kink.curvature : V{};
            UNROLL_SIZED for (int j = 0; j < p; ++j) {
                score[j] += slope * u[j];
                const V bent = curvature * u[j];
                UNROLL_SIZED for (int k = 0; k <= j; ++k) hessian[at(j, k)] += bent * u[k];
            }
            if (any_lane(data.residual[i] > T(0))) {
                const V extra = data.residual[i] * kink.bell * kink.bell;
                const Scratch<V> variance = search.variance.here();
                UNROLL_SIZED for (int j = 0; j < p; ++j) {
                    UNROLL_SIZED for (int k = 0; k <= j; ++k) variance[at(j, k)] += extra * u[j] * u[k];
                }
            }
        }
        const Scratch<V> sums = search.hessian.here(), scores = search.score.here();
        UNROLL_SIZED for (int j = 0; j < p; ++j) {
            scores[j] = score[j];
            UNROLL_SIZED for (int k = 0; k <= j; ++k) sums[at(j, k)] = hessian[at(j, k)];
        }
        if constexpr (Team::cooperative) {
            ROLLED for (int j = 0; j < p; ++j) search.score[j] = data.team.sum(search.score[j]);
            ROLLED for (int k = 0; k < search.cells; ++k) {
                search.hessian[k] = data.team.sum(search.hessian[k]);
                search.variance[k] = data.team.sum(search.variance[k]);
            }
        }
    }

    // Adds factor L' gram L.
    static DEVICE void add_usual_variance(Search& search, Scratch<V> gram, T factor) {
        const int p = search.p;
        ROLLED for (int k = 0; k < p; ++k) {
            ROLLED for (int l = 0; l < p; ++l) {
                V total{};
                ROLLED for (int m = k; m < p; ++m) total += gram[Search::either(l, m)] * search.lower[at(m, k)];
                search.step[l] = total * factor;
            }
            ROLLED for (int j = k; j < p; ++j) {
                V total{};
                ROLLED for (int l = j; l < p; ++l) total += search.lower[at(l, j)] * search.step[l];
                search.variance[at(j, k)] += total;
            }
        }
    }
};
