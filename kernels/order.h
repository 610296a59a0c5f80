// Counting, sorting and selecting within one series for each lane (the Across team).
#pragma once
#include "team.h"

// For the loops over pairs, whose bodies are a few instructions long.
#ifdef __CUDACC_RTC__
#define BY_FOURS _Pragma("unroll 4")
#else
#define BY_FOURS _Pragma("GCC unroll 4")
#endif

// Counts true comparisons. A host mask is -1 where true, so counting takes one instruction.
template <class V> struct Tally {
#ifdef __CUDACC__
    int total = 0;
    DEVICE void add(bool holds) { total += holds; }
    DEVICE V value() const { return V(total); }
#else
    using Mask = decltype(V{} < V{});
    Mask total{};
#ifdef __AVX512F__  // here a comparison gives bits, which an addition takes as they are
    DEVICE void add(Mask holds) { total = holds ? total + 1 : total; }
#else
    DEVICE void add(Mask holds) { total -= holds; }
#endif
    DEVICE V value() const { return __builtin_convertvector(total, V); }
#endif
};

// Each lane stores its `x` at its own `place`.
template <class V> DEVICE void scatter(Scratch<V> to, V place, V x) {
#ifdef __CUDACC__
    to[i64(place)] = x;
#else
    UNROLL for (unsigned k = 0; k < sizeof(V) / sizeof(x[0]); ++k) to[i64(place[k])][k] = x[k];
#endif
}

// Copies each lane's series, with `gap` for what is not finite. Returns how many values are.
template <class Team, class T, class V>
DEVICE V load_series(const Team& team, View<T> y, i64 length, Scratch<V> to, V gap) {
    Tally<V> count;
    ROLLED for (i64 i = 0; i < length; ++i) {
        const V x = team.read(y.data, y.stride[0], y.stride[1], i, length);
        const auto present = magnitude(x) < Limits<T>::infinity();
        to[i] = present ? x : gap;
        count.add(present);
    }
    return count.value();
}

// Batcher's merge exchange: the comparisons do not depend on the data, so lanes never diverge.
template <class V> DEVICE void sort_with_places(Scratch<V> keys, Scratch<V> places, i64 length) {
    i64 top = 1;
    while (2 * top < length) top *= 2;
    for (i64 run = top; run > 0; run /= 2)
        for (i64 span = top, start = 0, gap = run; gap > 0; gap = span - run, span /= 2, start = run)
            for (i64 base = start; base < length - gap; base += 2 * run) {
                const i64 end = least(base + run, length - gap);
                ROLLED for (i64 i = base; i < end; ++i) {
                    const V a = keys[i], b = keys[i + gap], p = places[i], q = places[i + gap];
                    const auto swap = b < a;
                    keys[i] = swap ? b : a, keys[i + gap] = swap ? a : b;
                    places[i] = swap ? q : p, places[i + gap] = swap ? p : q;
                }
            }
}

// Sorts `values`, whose gaps are infinite, and records where each came from in `places`.
// `signs` gets, in the old order, how many values are lower less how many are higher; 0 in gaps.
template <class T, class V>
DEVICE void centred_ranks(Scratch<V> values, Scratch<V> places, Scratch<V> signs, Scratch<V> lower,
                          i64 length, V count) {
    ROLLED for (i64 i = 0; i < length; ++i) places[i] = splat<V>(T(i));
    sort_with_places(values, places, length);
    V under{}, over{}, last = values[0];
    ROLLED for (i64 i = 0; i < length; ++i) {
        lower[i] = under = values[i] > last ? splat<V>(T(i)) : under;
        last = values[i];
    }
    ROLLED for (i64 i = length - 1; i >= 0; --i) {
        over = values[i] < last ? count - T(i + 1) : over;
        last = values[i];
        scatter(signs, places[i], last < Limits<T>::infinity() ? lower[i] - over : V{});
    }
}

// Bounds on a wanted value. Their cuts, the numbers of members under them, only guide the search.
template <class V> struct Bracket {
    V low, low_cut, high, high_cut;
};

// The value that cuts a sorted sample after `cut` of its members: the mean of two neighbours for
// a whole number, member k (from 1) for k - 1/2, and NaN for NaN.
// `each(visit)` calls `visit` with every member, and any number of NaN.
template <class T, class V, class Each> DEVICE V value_at_cut(Each each, V cut, Bracket<V> b) {
    const V infinity = splat<V>(Limits<T>::infinity()), nan = splat<V>(Limits<T>::nan());
    if (any_lane((cut == cut) & !(b.high - b.low < infinity))) {
        V smallest = infinity, largest = -infinity;
        each([&](V x) { smallest = least(x, smallest), largest = greatest(x, largest); });
        b.low = greatest(b.low, smallest), b.high = least(b.high, largest);
    }
    V found = cut == cut ? b.low : nan;
    cut = b.low < b.high ? cut : nan;

    for (int pass = 0; any_lane(cut == cut); ++pass) {
        V pivot = b.low + (b.high - b.low) * ((cut - b.low_cut) / (b.high_cut - b.low_cut));
        // Interpolation stalls on a skewed sample, and on a run of ties at the top.
        if (pass > 3 && pass % 4 == 0) pivot = b.high - magnitude(b.high) * Limits<T>::epsilon - Limits<T>::tiny;
        if (pass > 3 && pass % 4 == 2) pivot = b.low * T(0.5) + b.high * T(0.5);
        pivot = (pivot >= b.low) & (pivot < b.high) ? pivot : b.low;

        Tally<V> under;
        V below = -infinity, above = infinity;
        each([&](V x) {
            under.add(x <= pivot);
            below = greatest(x <= pivot ? x : -infinity, below);
            above = least(x <= pivot ? infinity : x, above);
        });
        const V rank = under.value(), excess = rank - cut;
        b.low = excess < T(0) ? above : b.low, b.low_cut = excess < T(0) ? rank + T(0.5) : b.low_cut;
        b.high = excess > T(0) ? below : b.high, b.high_cut = excess > T(0) ? rank - T(0.5) : b.high_cut;
        found = excess == T(0) ? (below + above) * T(0.5) : excess > T(0) ? below : excess < T(0) ? above : found;
        cut = (magnitude(excess) < T(1)) | !(b.low < b.high) ? nan : cut;
    }
    return found;
}

// The median of `count` numbers among NaN; NaN if there are none. Of their distances from `centre`
// if `Spread`.
template <class T, bool Spread, class V>
DEVICE V median_about(Scratch<V> values, i64 length, V count, V centre) {
    const V infinity = splat<V>(Limits<T>::infinity());
    const auto each = [&](auto visit) {
        ROLLED for (i64 i = 0; i < length; ++i) visit(Spread ? magnitude(values[i] - centre) : values[i]);
    };
    const V cut = (count > T(0)) & (centre == centre) ? count * T(0.5) : splat<V>(Limits<T>::nan());
    return value_at_cut<T>(each, cut, Bracket<V>{-infinity, V{}, infinity, count});
}
