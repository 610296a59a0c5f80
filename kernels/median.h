// The median of absolute values, found by counting. It moves no data, so it serves any team
// and any length, and a good guess (the last iteration's median) needs a single pass.
#pragma once
#include "team.h"

// `values` holds `count` numbers and any number of NaN. Lanes where `wanted` is 0 are not waited for.
template <class Team, class V>
DEVICE V median_magnitude(const Team& team, Scratch<V> values, i64 steps, V count, V guess, V wanted) {
    using T = typename Team::T;
    const V one = splat<V>(T(1)), infinity = splat<V>(Limits<T>::infinity());
    const V half = count * T(0.5);
    // The middle lies between two data values of known rank.
    V low{}, low_rank{}, high = infinity, high_rank = count;
    V median{}, pivot = guess;

    for (int pass = 0; any_lane(wanted > T(0)); ++pass) {
        V rank{}, below{}, above = infinity;
        for (i64 i = 0; i < steps; ++i) {
            const V x = magnitude(values[i]);
            const auto under = x <= pivot;
            rank += under ? one : V{};
            below = greatest(under ? x : V{}, below);
            above = least(under ? infinity : x, above);
        }
        rank = team.sum(rank), below = team.max(below), above = team.min(above);

        const V excess = rank - half;
        low = excess < T(0) ? above : low;
        low_rank = excess < T(0) ? rank + one : low_rank;
        high = excess > T(0) ? below : high;
        high_rank = excess > T(0) ? rank : high_rank;

        const V found = excess == T(0) ? (below + above) * T(0.5) : excess > T(0) ? below : above;
        median = wanted > T(0) ? found : median;
        wanted = (magnitude(excess) < one) | !(low < high) ? V{} : wanted;

        // Interpolate the rank; should that stall, bisect the exponent on every other pass.
        const V target = half + T(0.5);
        pivot = high < infinity ? low + (high - low) * ((target - low_rank) / (high_rank - low_rank))
                                : low * (target / low_rank);
        if (pass > 4 && pass % 2)
            pivot = root(greatest(low, splat<V>(Limits<T>::tiny))) *
                    root(least(high, splat<V>(Limits<T>::huge)));
        pivot = (pivot >= low) & (pivot < high) ? pivot : low;
    }
    return median;
}
