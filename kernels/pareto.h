// Newton's method on the generalised Pareto likelihood. Defined by cpu_fallback/pareto.py.
#pragma once
#include "elementary.h"
#include "team.h"

enum GpdDrift { GPD_NO_DRIFT = 0, GPD_SHAPE_DRIFT = 1, GPD_SCALE_DRIFT = 2 };

template <class T> struct GpdClimbArgs {
    View<T> y;  // (series, length)
    View<T> time;
    View<T> start;  // (series, 3)
    View<T> weight;
    View<T> side;
    View<T> depth;
    View<T> floor;
    T* theta;
    T* curvature;
    T* log_likelihood;
    i64* converged;
    i64* iterations;
    i64 length;
    i64 drift;
    i64 max_evaluations;
    T tol;
};

template <class Team, int> struct GpdClimb {
    using T = typename Team::T;
    using V = typename Team::V;
    static constexpr T series_within = T(0.1), edge = T(1e-3), smallest_fraction = T(1e-6);

    // A height, its gradient, and the lower triangle of minus its Hessian.
    struct Surface {
        V height, g[3], h[6];
    };

    // Without the terms −log scale, so that a missing value, stored as 0, adds nothing.
    static DEVICE Surface sums(Team& team, Scratch<V> y, Scratch<V> time, i64 steps, i64 drift, const V* theta) {
        Surface s{};
        const V rate = exponential<T>(-theta[1]);
        ROLLED for (i64 i = 0; i < steps; ++i) {
            const V t = time[i], shape = drift == GPD_SHAPE_DRIFT ? theta[0] + theta[2] * t : theta[0];
            const V z = y[i] * (drift == GPD_SCALE_DRIFT ? exponential<T>(-theta[1] - theta[2] * t) : rate);
            const V w = shape * z, r = T(1) / (T(1) + w), logged = logarithm<T>(T(1) + w), inverse = T(1) / w;
            V series{};
            UNROLL for (int k = 13; k > 1; --k) series = T(k * (k - 1)) / T(k + 1) - w * series;
            const auto small = magnitude(w) < series_within;
            const V q1 = small ? T(-0.5) * (r * r + w * series) : (r - logged * inverse) * inverse;
            const V q2 = small ? series : -(r * r + T(2) * q1) * inverse;
            const V q = small ? r - w * q1 : logged * inverse;
            const V zr = z * r, by_shape = -zr - z * z * q1, by_scale = (T(1) + shape) * zr;
            const V shapes = z * z * z * q2 - zr * zr, both = zr * r * (z - T(1)), scales = by_scale * r;
            s.height -= logged + z * q;
            s.g[0] += by_shape, s.g[1] += by_scale, s.h[0] += shapes, s.h[1] += both, s.h[2] += scales;
            if (drift == GPD_SHAPE_DRIFT)
                s.g[2] += t * by_shape, s.h[3] += t * shapes, s.h[4] += t * both, s.h[5] += t * t * shapes;
            if (drift == GPD_SCALE_DRIFT)
                s.g[2] += t * by_scale, s.h[3] += t * both, s.h[4] += t * scales, s.h[5] += t * t * scales;
        }
        s.height = team.sum(s.height);
        UNROLL for (int k = 0; k < 3; ++k) s.g[k] = team.sum(s.g[k]);
        UNROLL for (int k = 0; k < 6; ++k) s.h[k] = team.sum(s.h[k]);
        if (drift == GPD_NO_DRIFT) s.h[5] = splat<V>(T(1));
        return s;
    }

    static DEVICE void tail_measure(V shape, V log_scale, V depth, V* out) {
        const V x = shape * depth, size = magnitude(x), square = x * x, fall = exponential<T>(-size);
        const V rest = T(1) - fall, rate = exponential<T>(-log_scale);
        const auto small = size < series_within, endless = depth == Limits<T>::infinity();
        const V even = small ? square * (T(1. / 24) - square * (T(1. / 2880) - square * T(1. / 181440)))
                             : T(0.5) * size + logarithm<T>(rest / size);
        const V odd = small ? x * (T(1. / 12) - square * (T(1. / 720) - square * T(1. / 30240)))
                            : (T(1) / rest - T(0.5) - T(1) / size) * size / x;
        const V bend = small ? T(1. / 12) - square * T(1. / 240) : T(1) / square - fall / (rest * rest);
        out[0] = endless ? shape * rate : log_scale + T(0.5) * x + even;
        out[1] = endless ? rate : depth * (T(0.5) + odd);
        out[2] = endless ? -shape * rate : splat<V>(T(1));
        out[3] = endless ? V{} : depth * depth * bend;
        out[4] = endless ? -rate : V{};
        out[5] = endless ? shape * rate : V{};
    }

    // Turns the log-likelihood into the goal of a profile bound, in the lanes that have a side.
    static DEVICE V aim(Surface& s, const V* theta, V weight, V side, V depth, V lowest) {
        const auto bounding = side != T(0);
        const V spare = s.height - lowest, gain = bounding ? weight / spare : splat<V>(T(1));
        const V bend = bounding ? T(1) / spare : V{};
        V measure[6];
        tail_measure(theta[0], theta[1], depth, measure);
        UNROLL for (int k = 0; k < 6; ++k) measure[k] = bounding ? side * measure[k] : V{};
        s.height = bounding ? measure[0] + weight * logarithm<T>(spare) : s.height;
        UNROLL for (int k = 0; k < 6; ++k) {
            const int i = k < 1 ? 0 : k < 3 ? 1 : 2, j = k - i * (i + 1) / 2;
            s.h[k] = gain * (s.h[k] + bend * s.g[i] * s.g[j]);
        }
        UNROLL for (int k = 0; k < 3; ++k) s.h[k] -= measure[3 + k], s.g[k] *= gain;
        s.g[0] += measure[1], s.g[1] += measure[2];
        return gain;
    }

    // Returns the least pivot.
    static DEVICE V newton_step(const Surface& s, V* x) {
        const V d1 = s.h[2], l01 = s.h[1] / d1, l21 = s.h[4] / d1, d0 = s.h[0] - l01 * s.h[1];
        const V l20 = (s.h[3] - l21 * s.h[1]) / d0, d2 = s.h[5] - l21 * s.h[4] - l20 * l20 * d0;
        const V v0 = s.g[0] - l01 * s.g[1];
        x[2] = (s.g[2] - l21 * s.g[1] - l20 * v0) / magnitude(d2);
        x[0] = v0 / magnitude(d0) - l20 * x[2];
        x[1] = s.g[1] / magnitude(d1) - l01 * x[0] - l21 * x[2];
        return least(least(d0, d1), d2);
    }

    static DEVICE void run(const GpdClimbArgs<T>& a, Team& team) {
        const i64 steps = team.steps(a.length);
        const auto y = team.scratch.take(steps), time = team.scratch.take(steps), curvature = team.scratch.take(6);
        const V one = splat<V>(T(1)), infinity = splat<V>(Limits<T>::infinity());
        V count{}, total_time{}, ends[2] = {infinity, -infinity};
        ROLLED for (i64 i = 0; i < steps; ++i) {
            const V value = team.read(a.y.data, a.y.stride[0], a.y.stride[1], i, a.length);
            const V t = team.read(a.time.data, a.time.stride[0], a.time.stride[1], i, a.length);
            const auto present = value == value;
            const V sloped = a.drift == GPD_SHAPE_DRIFT ? t : V{};
            y[i] = or_zero(value), time[i] = present ? t : V{};
            count += present ? one : V{}, total_time += time[i];
            ends[0] = present ? least(sloped, ends[0]) : ends[0];
            ends[1] = present ? greatest(sloped, ends[1]) : ends[1];
        }
        count = team.sum(count), total_time = a.drift == GPD_SCALE_DRIFT ? team.sum(total_time) : V{};
        ends[0] = team.min(ends[0]), ends[1] = team.max(ends[1]);
        const auto own = [&](const View<T>& view) { return team.read_own(view.data, view.stride[0]); };
        const V weight = own(a.weight), side = own(a.side), depth = own(a.depth), lowest = own(a.floor);

        V theta[3], step[3], fraction = one, height = -infinity, reached = splat<V>(Limits<T>::nan());
        V converged{}, iterations{};
        UNROLL for (int k = 0; k < 3; ++k) {
            step[k] = team.read_own(a.start.data + k * a.start.stride[1], a.start.stride[0]);
            theta[k] = step[k] * T(0);
        }
        UNROLL for (int k = 0; k < 6; ++k) curvature[k] = reached;
        auto live = step[0] == step[0];
        ROLLED for (i64 evaluation = 0; evaluation < a.max_evaluations && any_lane(live); ++evaluation) {
            V trial[3], next[3], rooms[2];
            UNROLL for (int k = 0; k < 3; ++k) trial[k] = theta[k] + fraction * step[k];
            Surface s = sums(team, y, time, steps, a.drift, trial);
            s.height -= count * trial[1] + total_time * trial[2];
            s.g[1] -= count, s.g[2] -= total_time;
            const V level = s.height;
            const V gain = any_lane(side != T(0)) ? aim(s, trial, weight, side, depth, lowest) : one;
            UNROLL for (int k = 0; k < 2; ++k) {
                rooms[k] = T(1) + trial[0] + trial[2] * ends[k];
                const V push = weight / rooms[k], stiffness = push / rooms[k];
                s.height += weight * logarithm<T>(rooms[k]);
                s.g[0] += push, s.g[2] += push * ends[k];
                s.h[0] += stiffness, s.h[3] += stiffness * ends[k], s.h[5] += stiffness * ends[k] * ends[k];
            }
            const V noise = T(16) * Limits<T>::epsilon * (magnitude(level) + count) * gain;
            const V room = least(rooms[0], rooms[1]);
            const auto better = live & (room > T(0)) & (magnitude(s.height) < infinity) & (s.height >= height - noise);

            const V pivot = newton_step(s, next);
            V decrement{}, reach = one;
            UNROLL for (int k = 0; k < 3; ++k) {
                decrement += s.g[k] * next[k], reach = greatest(magnitude(next[k]), reach);
                theta[k] = better ? trial[k] : theta[k], step[k] = better ? next[k] : step[k];
            }
            UNROLL for (int k = 0; k < 2; ++k)
                reach = greatest(-(next[0] + next[2] * ends[k]) / (T(0.75) * rooms[k]), reach);
            UNROLL for (int k = 0; k < 6; ++k) curvature[k] = better ? s.h[k] : curvature[k];
            fraction = better ? T(1) / reach : T(0.5) * fraction;
            height = better ? s.height : height, reached = better ? level : reached;
            const auto done = better & (pivot > T(0)) & (decrement < a.tol * (side == T(0) ? one : weight));
            converged = done ? one : converged, iterations += live ? one : V{};
            const auto ended = done | (better & (room < edge) & (weight == T(0))) | (trial[0] != trial[0]);
            live = live & (ended == 0) & (fraction > smallest_fraction);
        }
        UNROLL for (int k = 0; k < 3; ++k) team.write(a.theta + k, 3, theta[k]);
        UNROLL for (int k = 0; k < 6; ++k) team.write(a.curvature + k, 6, curvature[k]);
        team.write(a.log_likelihood, 1, reached);
        team.write(a.converged, 1, converged);
        team.write(a.iterations, 1, iterations);
    }
};
