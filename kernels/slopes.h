// Exact order statistics of the slopes between pairs of dates. Defined by cpu_fallback/slopes.py.
//
// A pair's slope is under s just when y - s t falls across it, so slopes can be counted with no
// division. A few such passes trap each wanted slope among a few dozen. One pass then divides,
// counts exactly, and keeps the trapped slopes to select from. Where ties or rounding spoil a
// trap, the selection goes over all pairs instead, so the result never depends on the search.
#pragma once
#include "order.h"

template <class T> struct PairSlopesArgs {
    View<T> y;     // (series, length)
    View<T> cuts;  // (series, Cuts)
    View<T> pairs;
    const T* time;
    const i32* first;
    const i32* stop;
    T* slopes;
    i64 length;
    i64 capacity;  // of the store of trapped slopes; at least Cuts * length
};

template <class Team, int Cuts> struct PairSlopes {
    using T = typename Team::T;
    using V = typename Team::V;
    using Args = PairSlopesArgs<T>;
    static constexpr int max_passes = 12;

    template <class Visit> static DEVICE void each_slope(const Args& a, Scratch<V> y, Visit visit) {
        const T* const time = a.time;
        for (i64 j = 1; j < a.length; ++j) {
            const V x = y[j];
            const T t = time[j];
            const i64 stop = a.stop[j];
            ROLLED for (i64 i = a.first[j]; i < stop; ++i) visit((x - y[i]) / (t - time[i]));
        }
    }

    // The median and the median deviation of one slope for each date.
    static DEVICE void sketch(const Args& a, Scratch<V> y, Scratch<V> store, V& centre, V& spread) {
        i64 size = 0;
        Tally<V> count;
        ROLLED for (i64 j = 1; j < a.length; ++j) {
            const unsigned partners = a.stop[j] - a.first[j];
            if (!partners) continue;
            const i64 i = a.first[j] + (i64(unsigned(j) * 2654435769u) * partners >> 32);
            const V slope = store[size++] = (y[j] - y[i]) / (a.time[j] - a.time[i]);
            count.add(slope == slope);
        }
        centre = or_zero(median_about<T, false>(store, size, count.value(), V{}));
        spread = median_about<T, true>(store, size, count.value(), centre);
        spread = spread > T(0) ? spread : magnitude(centre) + T(1e-3);
    }

    static DEVICE void count_under(const Args& a, Scratch<V> y, Scratch<V> levels, const V* pivot, V* under) {
        Tally<V> falls[Cuts];
        for (i64 j = 0; j < a.length; ++j) {
            V level[Cuts];
            UNROLL for (int k = 0; k < Cuts; ++k) levels[j * Cuts + k] = level[k] = y[j] - pivot[k] * a.time[j];
            const i64 stop = a.stop[j];
            BY_FOURS for (i64 i = a.first[j]; i < stop; ++i) {
                UNROLL for (int k = 0; k < Cuts; ++k) falls[k].add(level[k] < levels[i * Cuts + k]);
            }
        }
        UNROLL for (int k = 0; k < Cuts; ++k) under[k] = falls[k].value();
    }

    static DEVICE void set_traps(const Args& a, Scratch<V> y, Scratch<V> store, V pairs, const V* cut, Bracket<V>* trap) {
        const V infinity = splat<V>(Limits<T>::infinity());
        const T width = T(16) + T(a.length) * T(0.75);
        V centre, spread, pivot[Cuts], under[Cuts];
        sketch(a, y, store, centre, spread);
        V step = spread * T(3) / pairs;  // the change of slope for each rank
        UNROLL for (int k = 0; k < Cuts; ++k) pivot[k] = centre + (cut[k] - pairs * T(0.5)) * step;

        for (int pass = 0; pass < max_passes; ++pass, step *= T(1 + pass)) {
            count_under(a, y, store, pivot, under);
            bool loose = false;
            UNROLL for (int k = 0; k < Cuts; ++k) {
                Bracket<V>& b = trap[k];
                const V held = b.high_cut - b.low_cut;
                UNROLL for (int m = 0; m < Cuts; ++m) {
                    const auto raises = (under[m] < cut[k]) & (pivot[m] > b.low);
                    const auto lowers = (under[m] > cut[k]) & (pivot[m] < b.high);
                    b.low = raises ? pivot[m] : b.low, b.low_cut = raises ? under[m] : b.low_cut;
                    b.high = lowers ? pivot[m] : b.high, b.high_cut = lowers ? under[m] : b.high_cut;
                }
                const V holds = b.high_cut - b.low_cut;
                // A closed trap that stops shrinking holds a run of ties.
                const auto stuck = (holds == held) & (b.high - b.low < infinity);
                loose |= any_lane((cut[k] == cut[k]) & (holds > width) & !stuck);
            }
            if (!loose) break;
            UNROLL for (int k = 0; k < Cuts; ++k) {
                // Aim a little past the cut, on the side whose end is the further off.
                const Bracket<V>& b = trap[k];
                const V left = cut[k] - b.low_cut, right = b.high_cut - cut[k];
                const V past = least(left, right) * T(0.15) + width * T(0.2);
                const V aim = left + (left > right ? -least(past, left * T(0.5)) : least(past, right * T(0.5)));
                pivot[k] = b.low == -infinity    ? b.high - (right + past) * step
                           : b.high == infinity ? b.low + (left + past) * step
                                                : b.low + (b.high - b.low) * (aim / (left + right));
            }
        }
    }

    static DEVICE void run(const Args& a, Team& team) {
        const V infinity = splat<V>(Limits<T>::infinity()), nan = splat<V>(Limits<T>::nan());
        const auto y = team.scratch.take(a.length), store = team.scratch.take(a.capacity + 1);
        const auto kept = team.scratch.take(a.capacity + 1);
        const V pairs = team.read_own(a.pairs.data, a.pairs.stride[0]);
        load_series(team, a.y, a.length, y, nan);

        V cut[Cuts];
        Bracket<V> trap[Cuts];
        UNROLL for (int k = 0; k < Cuts; ++k) {
            cut[k] = team.read(a.cuts.data, a.cuts.stride[0], a.cuts.stride[1], k, Cuts);
            cut[k] = (cut[k] > T(0)) & (cut[k] < pairs) ? cut[k] : nan;
            trap[k] = {-infinity, V{}, infinity, pairs};
        }
        set_traps(a, y, store, pairs, cut, trap);

        V low[Cuts], high[Cuts];
        UNROLL for (int k = 0; k < Cuts; ++k) {
            low[k] = trap[k].low - T(16) * Limits<T>::epsilon * magnitude(trap[k].low);
            high[k] = trap[k].high + T(16) * Limits<T>::epsilon * magnitude(trap[k].high);
            high[k] = cut[k] == cut[k] ? high[k] : nan, low[k] = cut[k] == cut[k] ? low[k] : nan;
        }
        // Every lane stores a slope when any lane traps its own, which needs no scatter.
        Tally<V> under[Cuts];
        i64 stored = 0;
        const i64 capacity = a.capacity;
        each_slope(a, y, [&](V slope) {
            decltype(slope < slope) trapped{};
            UNROLL for (int k = 0; k < Cuts; ++k) {
                const auto is_under = slope < low[k];
                under[k].add(is_under);
                trapped |= (slope <= high[k]) ^ is_under;
            }
            store[least(stored, capacity)] = slope;
            stored += any_lane(trapped);
        });

        ROLLED for (int k = 0; k < Cuts; ++k) {
            V wanted{};
            Bracket<V> b{};
            UNROLL for (int m = 0; m < Cuts; ++m)
                if (m == k) wanted = cut[m], b = {low[m], under[m].value(), high[m], trap[m].high_cut};
            team.write(a.slopes + k, Cuts, select(a, y, store, kept, stored, pairs, wanted, b));
        }
    }

    static DEVICE V select(const Args& a, Scratch<V> y, Scratch<V> store, Scratch<V> kept, i64 stored,
                           V pairs, V cut, Bracket<V> b) {
        const V infinity = splat<V>(Limits<T>::infinity()), nan = splat<V>(Limits<T>::nan());
        Tally<V> inside;
        V found = nan;
        if (stored <= a.capacity) {
            i64 size = 0;
            ROLLED for (i64 i = 0; i < stored; ++i) {
                const auto trapped = (store[i] >= b.low) & (store[i] <= b.high);
                kept[size] = trapped ? store[i] : nan;
                inside.add(trapped), size += any_lane(trapped);
            }
            const auto caught = (cut > b.low_cut) & (cut < b.low_cut + inside.value());
            const auto each = [&](auto visit) { ROLLED for (i64 i = 0; i < size; ++i) visit(kept[i]); };
            found = value_at_cut<T>(each, caught ? cut - b.low_cut : nan, Bracket<V>{b.low, V{}, b.high, inside.value()});
            cut = caught ? nan : cut;
            if (!any_lane(cut == cut)) return found;
        } else {
            // The trap mostly holds one tied value, which this pass finds.
            V smallest = infinity, largest = -infinity;
            each_slope(a, y, [&](V slope) {
                const auto trapped = (slope >= b.low) & (slope <= b.high);
                inside.add(trapped);
                smallest = least(trapped ? slope : infinity, smallest);
                largest = greatest(trapped ? slope : -infinity, largest);
            });
            b.low = inside.value() > T(0) ? smallest : b.low, b.high = inside.value() > T(0) ? largest : b.high;
        }
        b.high_cut = b.low_cut + inside.value();
        const auto too_high = !(cut > b.low_cut), too_low = !(cut < b.high_cut);
        b.low = too_high ? -infinity : b.low, b.low_cut = too_high ? V{} : b.low_cut;
        b.high = too_low ? infinity : b.high, b.high_cut = too_low ? pairs : b.high_cut;
        const V slow = value_at_cut<T>([&](auto visit) { each_slope(a, y, visit); }, cut, b);
        return cut == cut ? slow : found;
    }
};

template <class T> struct MedianLevelArgs {
    View<T> y;  // (series, length)
    View<T> slope;
    const T* time;
    T* level;
    T* deviation;
    i64 length;
};

template <class Team, int> struct MedianLevel {
    using T = typename Team::T;
    using V = typename Team::V;

    static DEVICE void run(const MedianLevelArgs<T>& a, Team& team) {
        const auto y = team.scratch.take(a.length);
        const V slope = team.read_own(a.slope.data, a.slope.stride[0]);
        V count = load_series(team, a.y, a.length, y, splat<V>(Limits<T>::nan()));
        count = magnitude(slope) < Limits<T>::infinity() ? count : V{};
        ROLLED for (i64 i = 0; i < a.length; ++i) y[i] -= slope * a.time[i];
        const V level = median_about<T, false>(y, a.length, count, V{});
        team.write(a.level, 1, level);
        team.write(a.deviation, 1, median_about<T, true>(y, a.length, count, level));
    }
};
