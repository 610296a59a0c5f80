// Kendall's score, and the effect of serial correlation on it. Defined by cpu_fallback/kendall.py.
#pragma once
#include "order.h"

template <class T> struct KendallScoreArgs {
    View<T> y;  // (series, length)
    const i32* first;
    const i32* stop;
    T* score;
    T* pairs;
    T* unequal;
    T* variance;
    T* sen_variance;
    i64* count;
    i64 length;
};

// Pairs and triples within groups. A new member brings them with the `earlier` ones of its group.
template <class T, class V> struct Tuples {
    V pairs{}, triples{};
    DEVICE void add(V earlier) { pairs += earlier, triples += earlier * (earlier - T(1)) * T(0.5); }
};

template <class Team, int> struct KendallScore {
    using T = typename Team::T;
    using V = typename Team::V;

    static DEVICE void run(const KendallScoreArgs<T>& a, Team& team) {
        const auto y = team.scratch.take(a.length);
        const V one = splat<V>(T(1)), count = load_series(team, a.y, a.length, y, splat<V>(Limits<T>::nan()));
        V score{}, pairs{}, unequal{}, sen_variance{}, joint{}, in_season{}, at_time{};
        Tuples<T, V> all, same_value, same_time;

        for (i64 j = 0; j < a.length; ++j) {
            const i64 stop = a.stop[j];
            if (stop == j) at_time = V{};
            const V x = y[j], present = x == x ? one : V{};
            Tally<V> lower, higher, level;
            BY_FOURS for (i64 i = a.first[j]; i < stop; ++i) lower.add(y[i] < x), higher.add(y[i] > x);
            ROLLED for (i64 i = stop; i < j; ++i) level.add(y[i] == x);

            const V rises = lower.value(), falls = higher.value();
            const V earlier = present * in_season, tied = present * at_time;
            const V equal = earlier - tied - rises - falls + level.value();
            score += rises - falls, unequal += rises + falls, pairs += earlier - tied;
            sen_variance += earlier * (earlier + T(2)) - equal * (equal + T(2)) - tied * (tied + T(2));
            all.add(earlier), same_value.add(equal), same_time.add(tied);
            in_season += present, at_time += present;

            if (j + 1 == a.length || a.first[j + 1] > j) {
                joint += same_value.pairs * same_time.pairs / greatest(all.pairs, one);
                joint += same_value.triples * same_time.triples / greatest(all.triples, one) * T(2) / T(3);
                all = same_value = same_time = {};
                in_season = V{};
            }
        }
        team.write(a.score, 1, score);
        team.write(a.pairs, 1, pairs);
        team.write(a.unequal, 1, unequal);
        team.write(a.variance, 1, sen_variance / T(3) + joint);
        team.write(a.sen_variance, 1, sen_variance / T(3));
        team.write(a.count, 1, count);
    }
};

template <class T> struct SerialInflationArgs {
    View<T> y;  // (series, length)
    T* inflation;
    i64 length;
    i64 lags;
    i64 ranked;
    double critical;
};

template <class Team, int> struct SerialInflation {
    using T = typename Team::T;
    using V = typename Team::V;

    static DEVICE void run(const SerialInflationArgs<T>& a, Team& team) {
        const i64 length = a.length;
        const V infinity = splat<V>(Limits<T>::infinity());
        const auto packed = team.scratch.take(length), centred = team.scratch.take(length);
        const auto places = team.scratch.take(length), spare = team.scratch.take(length);
        const V n = load_series(team, a.y, length, spare, infinity);

        V next{}, total{};
        ROLLED for (i64 i = 0; i < length; ++i) packed[i] = infinity;
        ROLLED for (i64 i = 0; i < length; ++i) {
            const V x = spare[i];
            scatter(packed, next, x);
            next += x < infinity ? splat<V>(T(1)) : V{}, total += x < infinity ? x : V{};
        }
        if (a.ranked) centred_ranks<T>(packed, places, centred, spare, length, n);
        else ROLLED for (i64 i = 0; i < length; ++i) centred[i] = packed[i] < infinity ? packed[i] - total / n : V{};

        V squares{}, sum{};
        ROLLED for (i64 i = 0; i < length; ++i) squares += centred[i] * centred[i];
        for (i64 lag = 1; lag <= a.lags && any_lane(n > T(lag)); ++lag) {
            V even{}, odd{};  // two sums, so that additions overlap
            i64 i = lag;
            ROLLED for (; i + 1 < length; i += 2)
                even += centred[i] * centred[i - lag], odd += centred[i + 1] * centred[i + 1 - lag];
            if (i < length) even += centred[i] * centred[i - lag];
            const V r = or_zero((even + odd) / squares), left = n - T(lag);
            const V weight = (left - T(1)) * (left - T(2)) / ((n - T(1)) * (n - T(2)));
            sum += left / n * (a.ranked ? (r * r * n > T(a.critical * a.critical) ? weight * r : V{}) : r);
        }
        team.write(a.inflation, 1, n > T(2) ? T(1) + T(2) * sum : splat<V>(Limits<T>::nan()));
    }
};
