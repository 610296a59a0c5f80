// Poisson, gamma and normal draws by rejection, one at a time and always in double.
// Defined by cpu_fallback/count_draws.py.
#pragma once
#include "philox.h"

struct CountDraws {
    i64 seed, series, replicate, position, length;

    DEVICE double normal() const {
        ROLLED for (i64 turn = 0;; ++turn) {
            const double z = polar(attempt(52, turn));
            if (z == z) return z;
        }
    }

    DEVICE double unit_gamma(double variance) const {
        const double d = 1 / variance + (variance > 1) - 1.0 / 3, spread = sqrt(9 * d);
        ROLLED for (i64 turn = 0;; ++turn) {
            const Words w = attempt(51, turn);
            const double z = polar(w), base = 1 + z / spread, cube = base * base * base, u = unit(w.c);
            if (!(base > 0)) continue;
            if (u < 1 - 0.0331 * z * z * z * z || log(u) < z * z / 2 + d * (1 - cube + log(cube)))
                return d * cube * (variance > 1 ? exp(log(unit(w.d)) * variance) : 1) * variance;
        }
    }

    DEVICE double poisson(double mean) const {
        const double b = 0.931 + 2.53 * sqrt(mean), a = 0.02483 * b - 0.059;
        ROLLED for (i64 turn = 0;; ++turn) {
            const Words w = attempt(50, turn);
            if (mean < 10) return inverted(mean, unit(w.a));
            const double centred = unit(w.a) - 0.5, edge = 0.5 - fabs(centred), v = unit(w.b);
            const double k = floor((2 * a / edge + b) * centred + mean + 0.43);
            if ((edge >= 0.07) & ((0.9277 - v) * (b - 2) >= 3.6224)) return k;
            if (k < 0 || (edge < 0.013 && v > edge)) continue;
            // Written so that NaN ends the loop.
            if (!(above_density(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b), k, mean) > 0)) return k;
        }
    }

  private:
    DEVICE Words attempt(i64 stream, i64 turn) const {
        return random_words(seed, stream, series, replicate, position + turn * length);
    }

    static DEVICE double unit(unsigned word) { return (double(word) + 0.5) * 0x1p-32; }

    static DEVICE double polar(Words w) {
        const double across = 2 * unit(w.a) - 1, up = 2 * unit(w.b) - 1, square = across * across + up * up;
        return square < 1 ? across * sqrt(-2 * log(square) / square) : Limits<double>::nan();
    }

    static DEVICE double inverted(double mean, double u) {
        double mass = exp(-mean), count = 0;
        ROLLED for (u -= mass; u > 0 && count < 60; u -= mass) mass = mass * mean / ++count;
        return count;
    }

    // log(height / P(k)) by Stirling's series. The host's lgamma writes to a global, and is slower.
    static DEVICE double above_density(double height, double k, double mean) {
        double x = k + 1;
        ROLLED for (; x < 12; ++x) height *= mean / x;
        const double r = 1 / (x * x), series = (1.0 / 12 - r * (1.0 / 360 - r * (1.0 / 1260 - r / 1680))) / x;
        return log(height * sqrt(6.283185307179586 * x)) + (x - 1) * log(x / mean) + (mean - x) + series;
    }
};
