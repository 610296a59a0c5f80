// Links and variance functions. Defined by cpu_fallback/glm_family.py.
#pragma once
#include "elementary.h"

enum GlmLink { IDENTITY_LINK, INVERSE_LINK, SQRT_LINK, LOG_LINK, LOGIT_LINK, PROBIT_LINK, CLOGLOG_LINK };
enum GlmVariance { CONSTANT_VARIANCE, BINOMIAL_VARIANCE, QUADRATIC_VARIANCE, SQUARE_VARIANCE, POWER_VARIANCE };

template <class T, class V> struct GlmMoments {
    V mean, rest, slope, variance;  // rest is 1 - mean; variance is NaN if the mean is not allowed

    DEVICE GlmMoments(V eta, int link, int kind, V parameter) {
        invert_link(eta, link);
        const V nan = splat<V>(Limits<T>::nan());
        if (kind == QUADRATIC_VARIANCE) variance = mean * (T(1) + parameter * mean);
        else if (kind == BINOMIAL_VARIANCE) variance = rest > T(0) ? mean * rest : nan;
        else if (kind == POWER_VARIANCE) variance = exponential<T>(parameter * logarithm<T>(mean));
        else variance = mean * mean;
        variance = mean > T(0) ? variance : nan;
        if (kind == CONSTANT_VARIANCE) variance = splat<V>(T(1));
    }

    DEVICE V residual(V y, int kind) const {
        return kind == BINOMIAL_VARIANCE ? y * rest - (T(1) - y) * mean : y - mean;
    }

    DEVICE V deviance(V y, int kind, V k) const {
        V gap = y - mean;
        if (kind == CONSTANT_VARIANCE) return gap * gap;
        const V ratio = y / mean, log_ratio = logarithm<T>(ratio), first = y == T(0) ? V{} : y * log_ratio;
        if (kind == SQUARE_VARIANCE) return T(2) * (ratio - T(1) - log_ratio);
        if (kind == BINOMIAL_VARIANCE)
            return T(2) * (first + (y == T(1) ? V{} : (T(1) - y) * logarithm<T>((T(1) - y) / rest)));
        if (kind == POWER_VARIANCE) {
            const V rise = y == T(0) ? V{} : ratio * expm1_over(T(1) - k, log_ratio);
            return T(2) * mean * mean / variance * (rise - expm1_over(T(2) - k, log_ratio));
        }
        if (any_lane(k > T(0))) {
            const V change = k * gap / (T(1) + k * mean);
            gap = k > T(0) ? (y + T(1) / k) * each_lane<V>([&](int j) { return log1p(lane_of(change, j)); }) : gap;
        }
        return T(2) * (first - gap);
    }

  private:
    static DEVICE V expm1_over(V power, V x) {
        const V product = power * x;
        return power == T(0) ? x : each_lane<V>([&](int j) { return expm1(lane_of(product, j)); }) / power;
    }

    static DEVICE V within(V x, T low, T high) { return least(splat<V>(high), greatest(splat<V>(low), x)); }

    // Tails stop short of underflow.
    DEVICE void invert_link(V eta, int link) {
        constexpr bool wide = sizeof(T) == 8;
        constexpr T reach = wide ? 300 : 40, log_reach = T(wide ? 5.703782474656201 : 3.6888794541139363),
                    normal_reach = T(wide ? 24.49489742783178 : 8.94427190999916);
        if (link == PROBIT_LINK) {
            eta = within(eta, -normal_reach, normal_reach);
            const V z = magnitude(eta) * T(0.7071067811865476);
            const V tail = T(0.5) * each_lane<V>([&](int k) { return erfc(lane_of(z, k)); });
            mean = eta < T(0) ? tail : T(1) - tail;
            rest = eta < T(0) ? T(1) - tail : tail;
            slope = exponential<T>(-z * z) * T(0.3989422804014327);
            return;
        }
        if (link >= LOG_LINK) {
            const V grown = exponential<T>(within(eta, -reach, link == CLOGLOG_LINK ? log_reach : reach));
            if (link == LOG_LINK) {
                mean = slope = grown, rest = T(1) - grown;
            } else if (link == LOGIT_LINK) {
                rest = T(1) / (T(1) + grown), mean = grown * rest, slope = mean * rest;
            } else {
                mean = -each_lane<V>([&](int k) { return expm1(-lane_of(grown, k)); });
                rest = exponential<T>(-grown), slope = grown * rest;
            }
            return;
        }
        if (link == IDENTITY_LINK) mean = eta, slope = splat<V>(T(1));
        else if (link == INVERSE_LINK) mean = T(1) / eta, slope = -mean * mean;
        else mean = eta > T(0) ? eta * eta : splat<V>(Limits<T>::nan()), slope = T(2) * eta;
        rest = T(1) - mean;
    }
};
