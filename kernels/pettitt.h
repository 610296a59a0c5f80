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
    i64 sharpen;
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
    using Args = BestSplitArgs<T>;

    struct Split {
        V merit, sum, leading, before, after;
    };

    // The earliest split with the greatest merit(sum of the terms before it, their count) above 0.
    template <class Merit>
    static DEVICE Split search(const Args& a, Scratch<V> y, Scratch<V> terms, Split best, Merit merit) {
        const V none = splat<V>(T(-1));
        V sum{}, seen{}, last = none;
        best.merit = V{};
        ROLLED for (i64 i = 0; i < a.length; ++i) {
            const auto present = y[i] < Limits<T>::infinity();
            if (a.stop[i] == i) {
                const V found = merit(sum, seen);
                const auto better = found > best.merit;
                best = {better ? found : best.merit, better ? sum : best.sum, better ? seen : best.leading,
                        better ? last : best.before, better ? none : best.after};
            }
            last = present ? splat<V>(T(i)) : last;
            best.after = (best.after < T(0)) & (last > best.before) & (best.before >= T(0)) ? last : best.after;
            seen += present ? -none : V{}, sum += terms[i];
        }
        return best;
    }

    static DEVICE void medians(Scratch<V> sorted, Scratch<V> places, i64 length, V count, const Split& split,
                               V& first, V& second) {
        RunningMedian<T, V> early{split.leading * T(0.5)}, late{(count - split.leading) * T(0.5)};
        ROLLED for (i64 i = 0; i < length; ++i) {
            const auto present = sorted[i] < Limits<T>::infinity();
            early.offer(sorted[i], present & (places[i] <= split.before));
            late.offer(sorted[i], present & (places[i] > split.before));
        }
        first = early.value(), second = late.value();
    }

    static DEVICE void run(const Args& a, Team& team) {
        const i64 n = a.length;
        const V infinity = splat<V>(Limits<T>::infinity()), one = splat<V>(T(1));
        const auto y = team.scratch.take(n), sorted = team.scratch.take(n), places = team.scratch.take(n);
        const auto signs = team.scratch.take(n), votes = team.scratch.take(n);
        const V count = load_series(team, a.y, n, y, infinity);
        ROLLED for (i64 i = 0; i < n; ++i) sorted[i] = y[i];
        centred_ranks<T>(sorted, places, signs, votes, n, count);
        V squares{}, early, late;
        ROLLED for (i64 i = 0; i < n; ++i) squares += signs[i] * signs[i];

        Split split = search(a, y, signs, {V{}, V{}, V{}, -one, -one}, [](V sum, V) { return magnitude(sum); });
        const V lead = split.sum;
        if (a.sharpen) {
            split = search(a, y, signs, split, [=](V sum, V seen) {
                return sum * lead > T(0) ? sum * sum / (seen * (count - seen)) : V{};
            });
            medians(sorted, places, n, count, split, early, late);
            ROLLED for (i64 i = 0; i < n; ++i) {
                V vote{};
                UNROLL for (int k = 1; k < 4; ++k) {
                    const V side = y[i] - (early + (late - early) * (T(k) / T(4)));
                    vote += side > T(0) ? one : side < T(0) ? -one : V{};
                }
                votes[i] = y[i] < infinity ? (lead > T(0) ? vote : -vote) : V{};
            }
            split = search(a, y, votes, split, [=](V sum, V seen) {
                return (seen < count) & (lead != T(0)) & (early != late) ? sum : V{};
            });
        }
        medians(sorted, places, n, count, split, early, late);
        team.write(a.rise, 1, V{} - lead);
        team.write(a.shift, 1, lead == T(0) ? splat<V>(Limits<T>::nan()) : late - early);
        team.write(a.spread, 1, squares);
        team.write(a.before, 1, split.before);
        team.write(a.after, 1, split.after);
        team.write(a.count, 1, count);
    }
};
