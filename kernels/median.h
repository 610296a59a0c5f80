// The median of absolute values, found by counting. It moves no data, so it serves any team
// and any length, and a good guess (the last iteration's median) needs a single pass.
#pragma once
#include "team.h"

// `values` holds `count` numbers and any number of NaN. Lanes where `wanted` is 0 are not waited for.
// If Weighted, each counts as its element of `cases`, which are above 0 and sum to `count`.
template <bool Weighted = false, class Team, class V>
DEVICE V median_magnitude(const Team& team, Scratch<V> values, i64 steps, V count, V guess, V wanted,
                          Scratch<V> cases = {}) {
    using T = typename Team::T;
    const V one = splat<V>(T(1)), infinity = splat<V>(Limits<T>::infinity());
    const V half = count * T(0.5);
    // The middle lies between two data values of known rank.
    V low{}, low_rank{}, high = infinity, high_rank = count;
    V median{}, pivot = guess;

    for (int pass = 0; any_lane(wanted > T(0)); ++pass) {
        V rank{}, below{}, above = infinity, below_weight{}, above_weight{};
        ROLLED_UNSIZED for (i64 i = 0; i < steps; ++i) {
            const V x = magnitude(values[i]);
            const auto under = x <= pivot;
            if constexpr (Weighted) {
                rank += under ? cases[i] : V{};
                below_weight = under & (x >= below) ? cases[i] : below_weight;
                above_weight = (x > pivot) & (x < above) ? cases[i] : above_weight;
            } else {
                rank += under ? one : V{};
            }
            below = greatest(under ? x : V{}, below);
            above = least(under ? infinity : x, above);
        }
        const V own_below = below, own_above = above;
        rank = team.sum(rank), below = team.max(below), above = team.min(above);

        // The weight of the pivot's neighbour on the side of the middle.
        const V excess = rank - half;
        V next = one;
        if constexpr (Weighted)
            next = team.max(excess < T(0) ? (own_above == above ? above_weight : V{})
                                          : (own_below == below ? below_weight : V{}));
        low = excess < T(0) ? above : low;
        low_rank = excess < T(0) ? rank + next : low_rank;
        high = excess > T(0) ? below : high;
        high_rank = excess > T(0) ? rank : high_rank;

        const V found = excess == T(0) ? (below + above) * T(0.5) : excess > T(0) ? below : above;
        median = wanted > T(0) ? found : median;
        wanted = (magnitude(excess) < next) | !(low < high) ? V{} : wanted;

        // Interpolate the rank; should that stall, bisect the exponent on every other pass.
        const V target = half + T(0.5) * next;
        pivot = high < infinity ? low + (high - low) * ((target - low_rank) / (high_rank - low_rank))
                                : low * (target / low_rank);
        if (pass > 4 && pass % 2)
            pivot = root(greatest(low, splat<V>(Limits<T>::tiny))) *
                    root(least(high, splat<V>(Limits<T>::huge)));
        pivot = (pivot >= low) & (pivot < high) ? pivot : low;
    }
    return median;
}
