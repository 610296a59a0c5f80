// M-estimation by iteratively reweighted least squares. Defined by cpu_fallback/irls.py.
#pragma once
#include "loss.h"
#include "median.h"
#include "regression.h"
#include "status.h"

template <class T> struct IrlsArgs {
    View<T> y;  // (series, length)
    View<T> x;  // (series, length, terms)
    T* coef;
    T* cov;  // in units of the squared scale
    T* scale;
    i64* count;
    i32* iterations;
    u8* status;
    i64 length;
    i64 terms;
    i64 loss;
    i64 max_iter;
    double c;
    double tol;
    double min_pivot;
};

template <class T> struct WeightedIrlsArgs {
    View<T> y;  // (series, length)
    View<T> x;  // (series, length, terms)
    View<T> cases;  // (series, length)
    View<T> c;  // (series,)
    T* coef;
    T* scale;
    i64* count;
    i32* iterations;
    u8* status;
    i64 length;
    i64 terms;
    i64 loss;
    i64 max_iter;
    double tol;
    double min_pivot;
};

template <class Team, int P, bool Shared, bool Weighted, class Args>
DEVICE void fit_by_irls(const Args& a, Team& team) {
    using T = typename Team::T;
    using V = typename Team::V;
    const auto code = [](Status status) { return splat<V>(T(status)); };
    const V one = splat<V>(T(1)), nan = splat<V>(Limits<T>::nan());
    const T min_pivot = T(a.min_pivot), normal_mad = T(0.6744897501960817);

    Regression<Team, P, Shared, Weighted> fit(team, a.y, a.x, a.length, int(a.terms));
    const int p = fit.terms();
    V c, total = fit.count;
    if constexpr (Weighted) c = team.read_own(a.c.data, a.c.stride[0]), total = fit.weigh(a.cases, a.length);
    else c = splat<V>(T(a.c));

    fit.accumulate_unweighted();
    V status = fit.count < T(2 * p) ? code(NOT_ROBUST) : code(NOT_CONVERGED);
    status = factor<V>(fit.gram, p, min_pivot) > T(0) ? code(SINGULAR) : status;
    status = fit.count > T(p) ? status : code(TOO_FEW);
    solve<V>(fit.gram, fit.step, p);
    UNROLL_SIZED for (int j = 0; j < p; ++j) fit.coef[j] = fit.step[j];

    V median{}, scale{}, last_change{}, damping = one, iterations{}, settled{};
    for (i64 iteration = 0;; ++iteration) {
        const V running = status == code(NOT_CONVERGED) ? one : V{};
        fit.update_residuals();
        if (iteration == 0) median = T(0.75) * fit.mean_magnitude();
        median = median_magnitude<Weighted>(team, fit.residual, fit.steps, total, median, running, fit.cases);

        const V mad = median / normal_mad, change = mad - scale, rounding = fit.rounding();
        const V allowed = T(a.tol) * mad + T(2) * rounding;
        if (iteration >= 12)
            damping = change * last_change < T(0) ? greatest(damping * T(0.5), one / T(16)) : damping;
        last_change = change > T(0) ? one : -one;
        scale = running > T(0) ? (damping < one ? scale + damping * change : mad) : scale;

        V verdict = (settled > T(0)) & (magnitude(change) <= T(8) * allowed) ? code(OK) : status;
        verdict = mad <= T(8) * rounding ? code(EXACT_FIT) : verdict;
        verdict = mad < Limits<T>::infinity() ? verdict : code(SINGULAR);
        status = running > T(0) ? verdict : status;
        if (iteration == a.max_iter || !any_lane(status == code(NOT_CONVERGED))) break;

        const V unit = one / (c * scale);
        if (a.loss == HUBER) fit.accumulate([=](V r) { return loss_weight<T>(HUBER, r * unit); });
        else fit.accumulate([=](V r) { return loss_weight<T>(BISQUARE, r * unit); });
        const V singular = factor<V>(fit.gram, p, min_pivot);
        status = (status == code(NOT_CONVERGED)) & (singular > T(0)) ? code(SINGULAR) : status;
        UNROLL_SIZED for (int j = 0; j < p; ++j) fit.step[j] *= unit;  // keeps its square in range
        const V moved = root(solve<V>(fit.gram, fit.step, p) / total) * c * scale;
        settled = moved <= allowed ? one : V{};

        const auto moving = status == code(NOT_CONVERGED);
        UNROLL_SIZED for (int j = 0; j < p; ++j) fit.coef[j] += moving ? fit.step[j] * c * scale : V{};
        iterations += moving ? one : V{};
    }

    const auto plain = status == code(NOT_ROBUST);
    const V unit = plain ? V{} : one / (c * scale), on_line_limit = T(64) * fit.rounding();
    const V per_scale = plain ? one : unit * c;
    V psi_squares{}, curvature{}, curvature_squares{}, on_line{};
    ROLLED_UNSIZED for (i64 i = 0; i < fit.steps; ++i) {
        const V r = fit.residual[i], u = r * unit;
        const V psi = or_zero(r * loss_weight<T>(a.loss, u) * per_scale), slope = loss_curvature<T>(a.loss, u);
        psi_squares += psi * psi;
        curvature += slope;
        curvature_squares += slope * slope;
        on_line += magnitude(r) <= on_line_limit ? one : V{};
    }
    psi_squares = team.sum(psi_squares), on_line = team.sum(on_line);
    curvature = team.sum(curvature) / fit.count;
    const V spread = team.sum(curvature_squares) / (fit.count * curvature * curvature) - one;
    const V inflation = (one + T(p) / fit.count * spread) / curvature;
    const V variance = inflation * inflation * psi_squares / (fit.count - T(p));

    status = (status == code(EXACT_FIT)) & (on_line <= T(p)) ? code(TOO_FEW) : status;
    status = plain & (on_line == fit.count) ? code(EXACT_FIT) : status;
    scale = plain ? root(variance) : scale;
    const auto identified = (status != code(TOO_FEW)) & (status != code(SINGULAR));
    UNROLL_SIZED for (int j = 0; j < p; ++j) team.write(a.coef + j, p, identified ? fit.coef[j] : nan);
    team.write(a.scale, 1, status == code(EXACT_FIT) ? V{} : identified ? scale : nan);
    team.write(a.count, 1, fit.count);
    team.write(a.iterations, 1, iterations);
    team.write(a.status, 1, status);

    if constexpr (!Weighted) {
        const auto has_errors = (status == code(OK)) | (status == code(NOT_ROBUST));
        fit.accumulate_unweighted();
        factor<V>(fit.gram, p, min_pivot);
        fit.write_inverse(a.cov, has_errors & (curvature > T(0)) ? (plain ? one : variance) : nan);
    }
}

template <class Team, int P> struct IrlsShared {
    static DEVICE void run(const IrlsArgs<typename Team::T>& a, Team& team) {
        fit_by_irls<Team, P, true, false>(a, team);
    }
};

template <class Team, int P> struct Irls {
    static DEVICE void run(const IrlsArgs<typename Team::T>& a, Team& team) {
        fit_by_irls<Team, P, false, false>(a, team);
    }
};

template <class Team, int P> struct WeightedIrls {
    static DEVICE void run(const WeightedIrlsArgs<typename Team::T>& a, Team& team) {
        fit_by_irls<Team, P, false, true>(a, team);
    }
};
