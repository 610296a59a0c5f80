// Pettitt's change point. Defined by cpu_fallback/pettitt.py.
#pragma once
#include "order.h"

template <class T> struct BestSplitArgs {
    View<T> y;  // (series, length)
    const i32* stop;
    T* rise;
    T* shift;
    T* spread;
    i64* before;
    i64* after;
    i64* count;
    i64 length;
};

// Takes values in rising order, and keeps the middle one or two of those that it is offered.
template <class T, class V> struct RunningMedian {
    V half, seen{}, low{}, high{};
    template <class Mask> DEVICE void offer(V x, Mask member) {
        low = member & (seen < half) ? x : low;
        high = member & (seen <= half) ? x : high;
        seen += member ? splat<V>(T(1)) : V{};
    }
    DEVICE V value() const { return (low + high) * T(0.5); }
};

template <class Team, int> struct BestSplit {
    using T = typename Team::T;
    using V = typename Team::V;

    static DEVICE void run(const BestSplitArgs<T>& a, Team& team) {
        const i64 n = a.length;
        const V infinity = splat<V>(Limits<T>::infinity()), none = splat<V>(T(-1));
        const auto values = team.scratch.take(n), places = team.scratch.take(n);
        const auto signs = team.scratch.take(n), spare = team.scratch.take(n), raw = team.scratch.take(n);
        const V count = load_series(team, a.y, n, raw, infinity);
        ROLLED for (i64 i = 0; i < n; ++i) values[i] = raw[i];
        centred_ranks<T>(values, places, signs, spare, n, count);

        V sum{}, squares{}, seen{}, last = none, rise{}, leading{}, before = none, after = none;
        ROLLED for (i64 i = 0; i < n; ++i) {
            if (a.stop[i] == i) {
                const auto better = magnitude(sum) > magnitude(rise);
                rise = better ? -sum : rise, leading = better ? seen : leading;
                before = better ? last : before, after = better ? none : after;
            }
            const auto present = raw[i] < infinity;
            last = present ? splat<V>(T(i)) : last;
            after = (after < T(0)) & (last > before) & (before >= T(0)) ? last : after;
            seen += present ? -none : V{};
            sum += signs[i], squares += signs[i] * signs[i];
        }

        RunningMedian<T, V> early{leading * T(0.5)}, late{(count - leading) * T(0.5)};
        ROLLED for (i64 i = 0; i < n; ++i) {
            const auto present = values[i] < infinity;
            early.offer(values[i], present & (places[i] <= before));
            late.offer(values[i], present & (places[i] > before));
        }
        team.write(a.rise, 1, rise);
        team.write(a.shift, 1, before < T(0) ? splat<V>(Limits<T>::nan()) : late.value() - early.value());
        team.write(a.spread, 1, squares);
        team.write(a.before, 1, before);
        team.write(a.after, 1, after);
        team.write(a.count, 1, count);
    }
};
