// Sums over pairs of sites, by distance. Defined by cpu_fallback/pairs.py.
//
// Each lane owns a site and meets the later ones a tile at a time. When neighbours in the list are
// neighbours in space, a tile is out of reach or falls in two or three bins, so its sums are masked
// additions in registers: no scatter and no atomics.
#pragma once
#include "team.h"

template <class T> struct PairSumsArgs {
    const T* values;  // (fields, length), NaN where missing
    const T* sites;   // (3, length)
    const T* balls;   // (tiles, 4): a centre and a radius that hold each tile
    const T* edges;
    T* sums;          // (fields, rows, 3, bins)
    i64 length;       // whole tiles, as `rows` is, so that no vector spans two tiles or fields
    i64 rows;
    i64 bins;
    i64 robust;
    T east;
    T north;
    T cosine;
};

template <class Team, int> struct PairSums {
    using T = typename Team::T;
    using V = typename Team::V;
    static constexpr int tile = 16;

    static DEVICE void run(const PairSumsArgs<T>& a, Team& team) {
        const i64 own = team.problem % a.rows;
        const T* values = a.values + team.problem / a.rows * a.length;
        const T *xs = a.sites, *ys = xs + a.length, *zs = ys + a.length;
        const auto mine = [&](const T* row) { return each_lane<V>([&](int k) { return row[own + k]; }); };
        const V x = mine(xs), y = mine(ys), z = mine(zs), value = mine(values);
        const V place = each_lane<V>([&](int k) { return T(own % tile + k); });
        const V nan = splat<V>(Limits<T>::nan()), one = splat<V>(T(1));
        Scratch<V> sums = team.scratch;
        ROLLED for (i64 b = 0; b < 3 * a.bins; ++b) sums[b] = V{};

        i64 first_bin = 0;
        ROLLED for (i64 start = own - own % tile; start < a.length; start += tile) {
            const T* ball = a.balls + start / tile * 4;
            const V bx = x - ball[0], by = y - ball[1], bz = z - ball[2];
            const T reach = (a.edges[a.bins] + ball[3]) * T(1.0001);
            if (!any_lane(bx * bx + by * by + bz * bz <= reach * reach)) continue;

            V distance[tile], term[tile];
            UNROLL for (int j = 0; j < tile; ++j) {
                const V dx = x - xs[start + j], dy = y - ys[start + j], dz = z - zs[start + j];
                const V gap = value - values[start + j];
                term[j] = gap * gap;
                distance[j] = root(dx * dx + dy * dy + dz * dz) + (gap - gap);  // NaN if missing
            }
            if (a.robust) {
                UNROLL for (int j = 0; j < tile; ++j) term[j] = root(magnitude(value - values[start + j]));
            }
            if (a.cosine > 0) {
                UNROLL for (int j = 0; j < tile; ++j) {
                    const V along = (x - xs[start + j]) * a.east + (y - ys[start + j]) * a.north;
                    distance[j] = magnitude(along) >= a.cosine * distance[j] ? distance[j] : nan;
                }
            }
            if (start <= own) {
                UNROLL for (int j = 0; j < tile; ++j) distance[j] = place < T(j) ? distance[j] : nan;
            }
            V nearest = splat<V>(Limits<T>::infinity()), farthest = -nearest;
            UNROLL for (int j = 0; j < tile; ++j) {
                nearest = least(distance[j], nearest);
                farthest = greatest(distance[j], farthest);
            }
            if (!any_lane(nearest <= a.edges[a.bins])) continue;

            ROLLED while (first_bin > 0 && any_lane(nearest <= a.edges[first_bin])) --first_bin;
            ROLLED while (!any_lane(nearest <= a.edges[first_bin + 1])) ++first_bin;
            ROLLED for (i64 b = first_bin; b < a.bins && any_lane(farthest > a.edges[b]); ++b) {
                const T low = a.edges[b], high = a.edges[b + 1];
                V count{}, total{}, spread{};
                UNROLL for (int j = 0; j < tile; ++j) {
                    const auto inside = (distance[j] > low) & (distance[j] <= high);
                    count += inside ? one : V{};
                    total += inside ? distance[j] : V{};
                    spread += inside ? term[j] : V{};
                }
                sums[b] += count;
                sums[a.bins + b] += total;
                sums[2 * a.bins + b] += spread;
            }
        }
        ROLLED for (i64 b = 0; b < 3 * a.bins; ++b) team.write(a.sums + b, 3 * a.bins, sums[b]);
    }
};
