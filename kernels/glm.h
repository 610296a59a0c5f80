// Generalised linear models by Fisher scoring. Defined by cpu_fallback/glm.py.
#pragma once
#include "glm_family.h"
#include "regression.h"
#include "status.h"

struct ScoringRules {
    int link, variance;
    i64 max_iter;
    double tol, min_pivot, escape;
};

// The iteration, for any number of terms. Fill y, offset, prior and coef, then call `run`.
// Scratch: that of Regression, then 3 values a step and p more.
template <class Team, bool Shared> struct Scoring : Regression<Team, 0, Shared> {
    using Base = Regression<Team, 0, Shared>;
    using T = typename Team::T;
    using V = typename Team::V;
    using Base::coef, Base::gram, Base::residual, Base::step, Base::steps, Base::team, Base::weights, Base::y;

    Scratch<V> offset, prior, eta, move;
    V parameter{}, status{}, iterations{}, pearson{}, total_weight{};

    DEVICE Scoring(Team& team, const View<T>& ys, const View<T>& xs, i64 length, int width)
        : Base(team, ys, xs, length, width), offset(team.scratch.take(steps)),
          prior(team.scratch.take(steps)), eta(team.scratch.take(steps)), move(team.scratch.take(width)) {}

    static DEVICE V code(Status value) { return splat<V>(T(value)); }
    DEVICE auto solved() const { return (status == code(OK)) | (status == code(EXACT_FIT)); }

    // Lanes that have ended stay put, so `gram` ends factored at each lane's own solution.
    DEVICE void run(const ScoringRules& rules, bool penalised, const View<T>& penalty) {
        const int p = this->terms();
        const bool unitless = rules.link >= LOG_LINK;
        const V one = splat<V>(T(1));
        V promised{};
        iterations = V{};
        status = this->count < T(penalised ? 1 : p) ? code(TOO_FEW) : code(NOT_CONVERGED);
        ROLLED for (int j = 0; j < p; ++j) move[j] = V{};
        for (i64 iteration = 0;; ++iteration) {
            predict();
            const Survey found = reweight(rules);
            this->accumulate_by_tiles();
            if (penalised) penalise(penalty);
            V gained{}, size = found.largest + T(unitless), coef_squares{}, step_squares{};
            ROLLED for (int j = 0; j < p; ++j)
                gained += step[j] * move[j], size += magnitude(coef[j]), coef_squares += coef[j] * coef[j];
            const V singular = factor<V>(gram, p, T(rules.min_pivot));
            const V solution = solve<V>(gram, step, p);
            const V energy = singular > T(0) ? splat<V>(Limits<T>::nan()) : solution;

            const V reach = total_weight * size * size;
            const V rounding = T(16) * Limits<T>::epsilon * Limits<T>::epsilon * reach;
            const V allowed = T(rules.tol * rules.tol) * (unitless ? least(pearson, reach) : pearson) + rounding;
            const auto finite = pearson < Limits<T>::infinity();
            const V retreat = (gained >= T(-0.5) * promised) & finite ? V{} : splat<V>(T(iteration > 0));

            V verdict = (energy == energy) | (retreat > T(0)) ? status : code(SINGULAR);
            const V converged = pearson <= T(64) * rounding ? code(EXACT_FIT) : code(OK);
            verdict = (energy <= allowed) & finite ? converged : verdict;
            if (unitless && iteration > 0 && !penalised) {
                const auto escaping = (found.moved > T(1e-3)) & (found.against <= T(rules.escape) * found.moved);
                verdict = escaping ? code(INFINITE) : verdict;
            }
            status = status == code(NOT_CONVERGED) ? verdict : status;
            const auto moving = status == code(NOT_CONVERGED);
            if (iteration == rules.max_iter || !any_lane(moving)) return;

            ROLLED for (int j = 0; j < p; ++j) step_squares += step[j] * step[j];
            const V limit = T(3) + T(rules.link != LOG_LINK) * root(coef_squares);
            const V share = unitless ? least(limit / root(step_squares), one) : one;
            ROLLED for (int j = 0; j < p; ++j) {
                move[j] = retreat > T(0) ? T(0.5) * move[j] : share * step[j];
                coef[j] += moving ? (retreat > T(0) ? -move[j] : move[j]) : V{};
            }
            promised = retreat > T(0) ? T(0.5) * promised : share * energy;
            iterations += moving ? one : V{};
        }
    }

  private:
    // The largest predictor, its largest change since the last pass, and the
    // largest change that does not head for a response at the end of the link's range.
    struct Survey {
        V largest, moved, against;
    };

    DEVICE Survey reweight(const ScoringRules& rules) {
        const int link = rules.link, kind = rules.variance;
        V total{}, largest{}, moved{}, against{}, squares{};
        const T top = link == LOG_LINK ? Limits<T>::infinity() : T(1);
        ROLLED for (i64 i = 0; i < steps; ++i) {
            const V value = y[i], linear = residual[i];
            const auto present = value == value;
            const V change = present ? linear - eta[i] : V{};
            eta[i] = linear;
            largest = greatest(present ? magnitude(linear) : V{}, largest);
            moved = greatest(magnitude(change), moved);
            against = greatest(value >= top ? -change : value <= T(0) ? change : magnitude(change), against);

            const GlmMoments<T, V> at(linear, link, kind, parameter);
            const V w = present ? prior[i] * at.slope * (at.slope / at.variance) : V{};
            const V r = present ? at.residual(value, kind) / at.slope : V{};
            weights[i] = w, residual[i] = r;
            total += w, squares += w * r * r;
        }
        pearson = team.sum(squares), total_weight = team.sum(total);
        return {team.max(largest), team.max(moved), team.max(against)};
    }

    // Leaves the linear predictor in `residual`. Four rows at a time share each load of coef.
    DEVICE void predict() {
        const int p = this->terms();
        ROLLED for (i64 i = 0; i < steps; i += 4) {
            i64 rows[4];
            V sums[4];
            UNROLL for (int k = 0; k < 4; ++k) rows[k] = least(i + k, steps - 1), sums[k] = offset[rows[k]];
            ROLLED for (int j = 0; j < p; ++j) {
                UNROLL for (int k = 0; k < 4; ++k) sums[k] += this->x(rows[k], j) * coef[j];
            }
            UNROLL for (int k = 0; k < 4; ++k) residual[rows[k]] = sums[k];
        }
    }

    DEVICE void penalise(const View<T>& matrix) {
        const int p = this->terms();
        ROLLED for (int j = 0; j < p; ++j) {
            ROLLED for (int k = 0; k < p; ++k) {
                const V cell = team.read_own(matrix.data + j * matrix.stride[1] + k * matrix.stride[2], matrix.stride[0]);
                step[j] -= cell * coef[k];
                if (k <= j) gram[at(j, k)] += cell;
            }
        }
    }
};

template <class T> struct GlmArgs {
    View<T> y;  // (series, length)
    View<T> x;  // (series, length, terms)
    View<T> offset;  // as y
    View<T> weights;  // as y
    View<T> parameter;  // (series,)
    View<T> start;  // (series, terms)
    View<T> penalty;  // (series, terms, terms)
    T* coef;
    T* cov;
    T* pearson;
    T* deviance;
    T* information;
    i64* count;
    i32* iterations;
    u8* status;
    i64 length;
    i64 terms;
    i64 penalised;
    i64 link;
    i64 variance;
    i64 max_iter;
    double tol;
    double min_pivot;
    double escape;
};

template <class Team, bool Shared> DEVICE void fit_by_scoring(const GlmArgs<typename Team::T>& a, Team& team) {
    using T = typename Team::T;
    using V = typename Team::V;
    const int p = int(a.terms);
    Scoring<Team, Shared> fit(team, a.y, a.x, a.length, p);
    ROLLED for (i64 i = 0; i < fit.steps; ++i) {
        fit.offset[i] = team.read(a.offset.data, a.offset.stride[0], a.offset.stride[1], i, a.length);
        fit.prior[i] = team.read(a.weights.data, a.weights.stride[0], a.weights.stride[1], i, a.length);
        fit.eta[i] = V{};
    }
    fit.parameter = team.read_own(a.parameter.data, a.parameter.stride[0]);
    ROLLED for (int j = 0; j < p; ++j)
        fit.coef[j] = team.read_own(a.start.data + j * a.start.stride[1], a.start.stride[0]);
    fit.run({int(a.link), int(a.variance), a.max_iter, a.tol, a.min_pivot, a.escape}, a.penalised, a.penalty);

    const V nan = splat<V>(Limits<T>::nan());
    const auto known = fit.solved() | (fit.status == fit.code(NOT_CONVERGED));
    ROLLED for (int j = 0; j < p; ++j) team.write(a.coef + j, p, known ? fit.coef[j] : nan);
    team.write(a.pearson, 1, fit.status == fit.code(OK) ? fit.pearson : fit.solved() ? V{} : nan);
    V deviance{};
    ROLLED for (i64 i = 0; i < fit.steps; ++i) {
        const GlmMoments<T, V> at(fit.eta[i], int(a.link), int(a.variance), fit.parameter);
        const V each = fit.prior[i] * at.deviance(fit.y[i], int(a.variance), fit.parameter);
        deviance += fit.y[i] == fit.y[i] ? each : V{};
    }
    deviance = team.sum(deviance);
    team.write(a.deviance, 1, fit.status == fit.code(EXACT_FIT) ? V{} : known ? deviance : nan);
    team.write(a.information, 1, fit.solved() ? fit.total_weight : nan);
    team.write(a.count, 1, fit.count);
    team.write(a.iterations, 1, fit.iterations);
    team.write(a.status, 1, fit.status);
    fit.write_inverse(a.cov, fit.solved() ? splat<V>(T(1)) : nan);
}

template <class Team, int> struct GlmShared {
    static DEVICE void run(const GlmArgs<typename Team::T>& a, Team& team) { fit_by_scoring<Team, true>(a, team); }
};

template <class Team, int> struct Glm {
    static DEVICE void run(const GlmArgs<typename Team::T>& a, Team& team) { fit_by_scoring<Team, false>(a, team); }
};
