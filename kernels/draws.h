// The random part of a bootstrap, a row for each replicate. Defined by cpu_fallback/draws.py.
#pragma once
#include "philox.h"
#include "team.h"

enum DrawKind { DRAW_UNIFORM = 0, DRAW_EXPONENTIAL = 1, DRAW_POISSON = 2, DRAW_COUNTS = 3 };

template <class T> struct DrawsArgs {
    const i64* replicates;
    T* values;  // (replicates, size), all zero
    i64 size;
    i64 kind;
    i64 run;
    i64 seed;
    i64 stream;
};

template <class Team, int> struct Draws {
    using T = typename Team::T;

    static DEVICE double poisson(double u) {
        double term = 0.36787944117144233, below = term, count = 0;
        ROLLED while (u > below && count < 16) count += 1, term /= count, below += term;
        return count;
    }

    static DEVICE void run(const DrawsArgs<T>& a, Team& team) {
        T* row = a.values + team.problem * a.size;
        const i64 replicate = a.replicates[team.problem];
        team.share_out(a.size, [&](i64 i) {
            const i64 draw = a.run > 1 ? i / a.run : i;
            const double u = uniform(a.seed, a.stream, 0, replicate, draw);
            if (a.kind == DRAW_COUNTS) {
                const i64 unit = i64(u * double(a.size)) + i - draw * a.run;
                team.add(row + (unit < a.size ? unit : unit - a.size), T(1));
            } else {
                row[i] = T(a.kind == DRAW_UNIFORM ? u : a.kind == DRAW_POISSON ? poisson(u) : -log(u));
            }
        });
    }
};
