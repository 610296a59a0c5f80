// Sums of three values against maxima of three others. Defined by cpu_fallback/maxima.py.
#pragma once
#include "team.h"

template <class T> struct MaximaScoreArgs {
    View<T> y;          // (series, length)
    const i64* splits;  // (count, 6, size)
    T* score;
    i64 length;
    i64 count;
    i64 size;
    i64 summed;
    T tied_within;
};

template <class Team, int> struct MaximaScore {
    using T = typename Team::T;
    using V = typename Team::V;

    static DEVICE void run(const MaximaScoreArgs<T>& a, Team& team) {
        const i64 m = a.size;
        const auto y = team.scratch.take(a.length), left = team.scratch.take(m);
        ROLLED for (i64 i = 0; i < a.length; ++i)
            y[i] = team.read(a.y.data, a.y.stride[0], a.y.stride[1], i, a.length);
        const V one = splat<V>(T(1));
        V total{};
        ROLLED for (i64 split = 0; split < a.count; ++split) {
            const i64* member = a.splits + split * 6 * m;
            ROLLED for (i64 i = 0; i < m; ++i) {
                const V u = y[member[i]], v = y[member[m + i]];
                left[i] = (a.summed ? u + T(0.5) * v : greatest(u, v)) + y[member[2 * m + i]] * T(1. / 3);
            }
            ROLLED for (i64 j = 3 * m; j < 4 * m; ++j) {
                const V right = greatest(greatest(y[member[j]], y[member[m + j]]), y[member[2 * m + j]]);
                const V low = right * (T(1) - a.tied_within), high = right * (T(1) + a.tied_within);
                V reaching{}, passing{};
                ROLLED for (i64 i = 0; i < m; ++i)
                    reaching += left[i] > low ? one : V{}, passing += left[i] > high ? one : V{};
                total += reaching + passing;
            }
        }
        team.write(a.score, 1, total / T(2 * a.count));
    }
};
