// The two steps of a high-breakdown search. Defined by cpu_fallback/breakdown.py.
#pragma once
#include "loss.h"
#include "median.h"
#include "regression.h"

template <class T> struct ElementalArgs {
    View<T> y;  // (series, length)
    View<T> x;  // (series, length, terms)
    const i64* rows;  // (starts, draws)
    T* coef;  // (series, starts, terms)
    i64 length;
    i64 terms;
    i64 starts;
    i64 draws;
};

// All series try the same rows in the same order, so lanes never index apart.
// Scratch: triangle(p) + 3 p when P is 0.
template <class Team, int P> struct Elemental {
    using T = typename Team::T;
    using V = typename Team::V;

    static DEVICE void run(const ElementalArgs<T>& a, Team& team) {
        const int p = P ? P : int(a.terms);
        const V infinity = splat<V>(Limits<T>::infinity());
        const T least_novelty = sqrt(Limits<T>::epsilon);
        const auto response = [&](i64 i) { return team.read(a.y.data, a.y.stride[0], a.y.stride[1], i, a.length); };
        Small<V, triangle(P)> unseen(team.scratch, triangle(p));
        Small<V, P> coef(team.scratch, p), point(team.scratch, p), direction(team.scratch, p);

        V has_data{};
        for (i64 i = 0; i < a.length; ++i) has_data = magnitude(response(i)) < infinity ? splat<V>(T(1)) : has_data;

        for (i64 start = 0; start < a.starts; ++start) {
            UNROLL_SIZED for (int j = 0; j < p; ++j) {
                coef[j] = V{};
                UNROLL_SIZED for (int k = 0; k <= j; ++k) unseen[at(j, k)] = splat<V>(T(j == k));
            }
            V needed = splat<V>(T(p));
            i64 row = 0;
            for (i64 draw = 0; draw < a.draws + a.length && any_lane(needed * has_data > T(0)); ++draw) {
                row = draw < a.draws ? a.rows[start * a.draws + draw] : (row + 1) % a.length;
                V misfit = response(row), novelty{}, size{};
                const auto present = magnitude(misfit) < infinity;
                UNROLL_SIZED for (int j = 0; j < p; ++j)
                    point[j] = team.read(a.x.data + j * a.x.stride[2], a.x.stride[0], a.x.stride[1], row, a.length);
                UNROLL_SIZED for (int j = 0; j < p; ++j) {
                    V sum{};
                    UNROLL_SIZED for (int k = 0; k < p; ++k) sum += unseen[j > k ? at(j, k) : at(k, j)] * point[k];
                    direction[j] = sum;
                    novelty += sum * point[j], size += point[j] * point[j], misfit -= coef[j] * point[j];
                }
                const auto taken = present & (needed > T(0)) & (novelty > least_novelty * size);
                UNROLL_SIZED for (int j = 0; j < p; ++j) {
                    const V unit = taken ? direction[j] / novelty : V{};
                    coef[j] += taken ? unit * misfit : V{};
                    UNROLL_SIZED for (int k = 0; k <= j; ++k) unseen[at(j, k)] -= unit * direction[k];
                }
                needed -= taken ? splat<V>(T(1)) : V{};
            }
            UNROLL_SIZED for (int j = 0; j < p; ++j)
                team.write(a.coef + start * p + j, a.starts * p, needed > T(0) ? splat<V>(Limits<T>::nan()) : coef[j]);
        }
    }
};

enum Criterion { SCALE = 0, TRIMMED = 1, FIXED_SCALE = 2 };

template <class T> struct RefineArgs {
    View<T> y;  // (series, length)
    View<T> x;  // (series, length, terms)
    View<T> starts;  // (series, start_count, terms)
    View<T> target;  // (series,)
    T* coef;
    T* objective;
    i32* iterations;
    i64 length;
    i64 terms;
    i64 start_count;
    i64 criterion;
    i64 max_iter;
    i64 max_scale_steps;
    double c;
    double tol;
    double min_pivot;
};

// Scratch: that of a Regression with a design of its own.
template <class Team, int P> struct Refine {
    using T = typename Team::T;
    using V = typename Team::V;
    using Fit = Regression<Team, P, false>;

    static DEVICE V m_scale(const RefineArgs<T>& a, Fit& fit, V target, V scale, V floor, V wanted) {
        const T close = sqrt(greatest(T(a.tol), Limits<T>::epsilon));
        V low{}, high = splat<V>(Limits<T>::infinity());
        for (i64 k = 0; k < a.max_scale_steps; ++k) {
            wanted = scale > floor ? wanted : V{};
            if (!any_lane(wanted > T(0))) break;
            const V unit = T(1) / (T(a.c) * scale);
            V rho{}, slope{};
            ROLLED_UNSIZED for (i64 i = 0; i < fit.steps; ++i) {
                const V u = or_zero(fit.residual[i]) * unit;
                const V square = least(u * u, splat<V>(T(1))), slack = T(1) - square;
                rho += T(1) - slack * slack * slack;
                slope += square * slack * slack;
            }
            const V excess = fit.team.sum(rho) - target;
            const V step = least(greatest(excess / (T(6) * fit.team.sum(slope)), splat<V>(T(-0.75))), splat<V>(T(3)));
            low = excess > T(0) ? scale : low;
            high = excess > T(0) ? high : scale;
            V trial = scale * (T(1) + step);
            trial = (trial >= low) & (trial <= high) ? trial : root(low) * root(high);
            const auto far = magnitude(trial / scale - T(1)) > close;
            scale = wanted > T(0) ? trial : scale;
            wanted = far ? wanted : V{};
        }
        return scale;
    }

    // Finds `last`, the largest residual kept, and the `share` of weight of those tied with it.
    static DEVICE V trim(Fit& fit, V kept, V wanted, V& last, V& share) {
        const V one = splat<V>(T(1));
        // The kept-th of any number of values is where the median of 2 kept - 1 would be.
        last = median_magnitude(fit.team, fit.residual, fit.steps, T(2) * kept - one, or_zero(last), wanted);
        V under{}, tied{}, squares{};
        ROLLED_UNSIZED for (i64 i = 0; i < fit.steps; ++i) {
            const V size = magnitude(fit.residual[i]);
            under += size < last ? one : V{};
            tied += size == last ? one : V{};
            squares += size < last ? size * size : V{};
        }
        const V rest = kept - fit.team.sum(under);
        share = rest / fit.team.sum(tied);
        return root((fit.team.sum(squares) + rest * last * last) / kept);
    }

    static DEVICE void run(const RefineArgs<T>& a, Team& team) {
        const V one = splat<V>(T(1)), infinity = splat<V>(Limits<T>::infinity());
        Fit fit(team, a.y, a.x, a.length, int(a.terms));
        const int p = fit.terms();
        const V target = team.read_own(a.target.data, a.target.stride[0]);
        V last{}, share{};

        for (i64 start = 0; start < a.start_count; ++start) {
            V valid = fit.count > T(0) ? one : V{};
            UNROLL_SIZED for (int j = 0; j < p; ++j) {
                const T* given = a.starts.data + start * a.starts.stride[1] + j * a.starts.stride[2];
                fit.coef[j] = team.read_own(given, a.starts.stride[0]);
                valid = magnitude(fit.coef[j]) < infinity ? valid : V{};
            }
            V running = valid, objective = target, iterations{};
            for (i64 iteration = 0;; ++iteration) {
                fit.update_residuals();
                const V floor = T(8) * fit.rounding();
                if (a.criterion == TRIMMED) objective = trim(fit, target, valid, last, share);
                if (a.criterion == SCALE)
                    objective = m_scale(a, fit, target, iteration ? objective : fit.mean_magnitude(), floor, valid);
                objective = objective <= floor ? V{} : objective;
                running = objective > T(0) ? running : V{};
                if (iteration == a.max_iter || !any_lane(running > T(0))) break;

                const V unit = one / (T(a.c) * objective);
                const bool trimmed = a.criterion == TRIMMED;
                fit.accumulate([=](V r) {
                    if (!trimmed) return loss_weight<T>(BISQUARE, r * unit);
                    return magnitude(r) < last ? one : magnitude(r) == last ? share : V{};
                });
                running = factor<V>(fit.gram, p, T(a.min_pivot)) > T(0) ? V{} : running;
                const V moved = root(solve<V>(fit.gram, fit.step, p) / fit.count);
                UNROLL_SIZED for (int j = 0; j < p; ++j) fit.coef[j] += running > T(0) ? fit.step[j] : V{};
                iterations += running;
                running = moved > T(a.tol) * objective + floor / T(4) ? running : V{};
            }
            UNROLL_SIZED for (int j = 0; j < p; ++j) team.write(a.coef + start * p + j, a.start_count * p, fit.coef[j]);
            team.write(a.objective + start, a.start_count, valid > T(0) ? least(objective, infinity) : infinity);
            team.write(a.iterations + start, a.start_count, iterations);
        }
    }
};
