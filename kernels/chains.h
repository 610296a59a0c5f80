// Forward-backward for a hidden Markov chain at each pixel. Defined by cpu_fallback/chains.py.
#pragma once
#include "elementary.h"
#include "team.h"

template <class T> struct SmoothChainsArgs {
    View<T> probability;    // (dates, classes, pixels)
    View<T> beliefs;        // (dates, classes, any)
    const i64* neighbours;  // where in `beliefs` each neighbour of pixel 0 lies
    const T* transitions;   // (dates, classes, classes)
    const T* prior;
    T* posterior;  // (dates, classes, pixels)
    T* unchanged;
    T* log_evidence;
    i32* count;
    i64 dates;
    i64 classes;
    i64 neighbour_count;
    double strength;
    double error;
};

// A problem is a pixel. Scratch: a value for each date and class, and 4 a class when K is 0.
template <class Team, int K> struct SmoothChains {
    using T = typename Team::T;
    using V = typename Team::V;
    using Args = SmoothChainsArgs<T>;
    using Classes = Small<V, K>;

    static DEVICE V read(Team& team, const View<T>& view, i64 date, int k, i64 start) {
        const T* row =
            view.data + date * view.stride[0] + k * view.stride[1] + start * view.stride[2];
        fetch_ahead(row + team.problem * view.stride[2]);
        return team.read_own(row, view.stride[2]);
    }

    // The host's own prefetcher cannot follow a row for each date and class.
    static DEVICE void fetch_ahead(const T* place) {
#ifndef __CUDACC__
        __builtin_prefetch(reinterpret_cast<const char*>(place) + 64, 0, 2);
#endif
    }

    // Returns 1 where the date is seen, else 0.
    static DEVICE V likelihoods(const Args& a, Team& team, i64 date, int classes, Classes& out) {
        const V one = splat<V>(T(1));
        V total{};
        UNROLL_SIZED for (int k = 0; k < classes; ++k)
            total += out[k] = read(team, a.probability, date, k, 0);
        total = total < Limits<T>::infinity() ? total : V{};
        const V scale = T(1 - a.error) / total;
        const T floor = T(a.error) / T(classes);
        UNROLL_SIZED for (int k = 0; k < classes; ++k) {
            out[k] = total > T(0) ? (out[k] * scale + floor) * (T(1) / a.prior[k]) : one;
            if (!a.neighbour_count) continue;
            V support{};
            ROLLED for (i64 j = 0; j < a.neighbour_count; ++j)
                support += read(team, a.beliefs, date, k, a.neighbours[j]);
            out[k] *= exponential<T>(T(a.strength) * support);
        }
        return total > T(0) ? one : V{};
    }

    static DEVICE void advance(const T* step, int classes, Classes& from, Classes& to) {
        UNROLL_SIZED for (int k = 0; k < classes; ++k) {
            V sum{};
            UNROLL_SIZED for (int j = 0; j < classes; ++j) sum += from[j] * step[j * classes + k];
            to[k] = sum;
        }
    }

    static DEVICE void run(const Args& a, Team& team) {
        const int classes = K ? K : int(a.classes);
        const Scratch<V> filtered = team.scratch.take(a.dates * classes);
        Classes current(team.scratch, classes), ahead(team.scratch, classes);
        Classes stayed(team.scratch, classes), other(team.scratch, classes);
        UNROLL_SIZED for (int k = 0; k < classes; ++k) current[k] = stayed[k] = splat<V>(a.prior[k]);

        V count{}, log_evidence{};
        ROLLED_UNSIZED for (i64 t = 0; t < a.dates; ++t) {
            const T* step = a.transitions + t * classes * classes;
            count += likelihoods(a, team, t, classes, other);
            advance(step, classes, current, ahead);
            V size{};
            UNROLL_SIZED for (int k = 0; k < classes; ++k) size += ahead[k] * other[k];
            const V inverse = T(1) / size;
            UNROLL_SIZED for (int k = 0; k < classes; ++k) {
                const V factor = other[k] * inverse;
                filtered[t * classes + k] = current[k] = ahead[k] * factor;
                const V path = (t ? stayed[k] * step[k * classes + k] : ahead[k]) * factor;
                // Subnormal numbers are slow on the host.
                stayed[k] = path > Limits<T>::tiny * T(1e8) ? path : V{};
            }
            log_evidence += logarithm<T>(size);
        }

        V unchanged{};
        UNROLL_SIZED for (int k = 0; k < classes; ++k) unchanged += stayed[k];
        team.write(a.unchanged, 1, unchanged);
        team.write(a.log_evidence, 1, log_evidence);
        team.write(a.count, 1, count);

        ROLLED_UNSIZED for (i64 t = a.dates - 1;; --t) {
            UNROLL_SIZED for (int k = 0; k < classes; ++k) {
                T* row = a.posterior + (t * classes + k) * team.problems;
                fetch_ahead(row + team.problem);
                team.write(row, 1, count > T(0) ? current[k] : V{});
            }
            if (t == 0) break;
            const T* step = a.transitions + t * classes * classes;
            UNROLL_SIZED for (int k = 0; k < classes; ++k) other[k] = filtered[(t - 1) * classes + k];
            advance(step, classes, other, ahead);
            UNROLL_SIZED for (int k = 0; k < classes; ++k) ahead[k] = current[k] / ahead[k];
            UNROLL_SIZED for (int j = 0; j < classes; ++j) {
                V sum{};
                UNROLL_SIZED for (int k = 0; k < classes; ++k) sum += step[j * classes + k] * ahead[k];
                current[j] = other[j] * sum;
            }
        }
    }
};
