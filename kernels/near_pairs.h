// Sums over pairs of close residuals. Defined by cpu_fallback/near_pairs.py.
#pragma once
#include "smoothing.h"

template <class T> struct NearPairsArgs {
    const T* residual;  // (series, length)
    const T* low;
    const T* event;
    const T* u;  // (series, terms, length)
    const i64* stop;
    T* shares;  // (series, copies, terms, length), zero at first
    T* hessian;  // (series, parts, triangle(terms))
    i64 length;
    i64 terms;
    i64 parts;
    i64 copies;
    i64 lanes;
};

// A problem is one part of a series: every `parts`-th row, with the lanes spread over its later
// partners. Both rows of a pair get a share, so parts write to the same rows: on the host each
// to a copy of its own, and on CUDA to one copy, by atomic additions.
// Scratch when P is 0: 2 p + triangle(p).
template <class Team, int P> struct NearPairs {
    using T = typename Team::T;
    using V = typename Team::V;

    static DEVICE void run(const NearPairsArgs<T>& a, Team& team) {
        const int p = P ? P : int(a.terms);
        const i64 n = a.length, series = team.problem / a.parts, part = team.problem % a.parts;
        const T *residual = a.residual + series * n, *low = a.low + series * n;
        const T *event = a.event + series * n, *u = a.u + series * p * n;
        T* shares = a.shares + (series * a.copies + part % a.copies) * p * n;
        Small<V, P> d(team.scratch, p), own(team.scratch, p);
        Small<V, triangle(P)> hessian(team.scratch, triangle(p));
        UNROLL_SIZED for (int k = 0; k < p; ++k) {
            UNROLL_SIZED for (int l = 0; l <= k; ++l) hessian[at(k, l)] = V{};
        }

        ROLLED for (i64 i = part; i < n; i += a.parts) {
            const T high = T(2) * residual[i] - low[i];
            const i64 stop = a.stop[i];
            UNROLL_SIZED for (int k = 0; k < p; ++k) own[k] = V{};
            ROLLED for (i64 first = i + 1; first < stop && low[first] <= high; first += depth * a.lanes) {
                V gaps[depth], sharpness[depth];
                int count = 0;
                for (i64 j = first; count < depth && j < stop && low[j] <= high; j += a.lanes, ++count) {
                    V squared{};
                    UNROLL_SIZED for (int k = 0; k < p; ++k) {
                        const V difference = load(u + k * n + j, stop - j) - u[k * n + i];
                        squared += difference * difference;
                    }
                    gaps[count] = residual[i] - load(residual + j, stop - j);
                    sharpness[count] = inverse_bandwidth<T>(squared);
                }
                V slopes[depth], curvatures[depth];
                for (int c = 0; c < depth && c < count; ++c) {
                    const SmoothKink<T, V> kink(gaps[c], sharpness[c]);
                    slopes[c] = kink.slope, curvatures[c] = kink.curvature;
                }
                for (int c = 0; c < depth && c < count; ++c) {
                    const i64 j = first + c * a.lanes, left = stop - j;
                    const auto near = (load(low + j, left) <= high) & (lane_numbers() < T(left));
                    const V weight = near ? load(event + j, left) + event[i] : V{};
                    const V slope = weight * slopes[c], curvature = weight * curvatures[c];
                    UNROLL_SIZED for (int k = 0; k < p; ++k) {
                        d[k] = load(u + k * n + j, left) - u[k * n + i];
                        const V pull = slope * d[k], bent = curvature * d[k];
                        own[k] += pull;
                        add(shares + k * n + j, left, pull);
                        UNROLL_SIZED for (int l = 0; l <= k; ++l) hessian[at(k, l)] += bent * d[l];
                    }
                }
            }
            UNROLL_SIZED for (int k = 0; k < p; ++k) add(shares + k * n + i, 1, team.sum(own[k]));
        }
        UNROLL_SIZED for (int k = 0; k < p; ++k) {
            UNROLL_SIZED for (int l = 0; l <= k; ++l)
                team.write(a.hessian + at(k, l), triangle(p), team.sum(hessian[at(k, l)]));
        }
    }

    // Lanes past `left` read zero and write nothing.
#ifdef __CUDACC__
    static constexpr int depth = 1;
    static DEVICE V lane_numbers() { return T(threadIdx.x); }
    static DEVICE V load(const T* from, i64 left) { return threadIdx.x < left ? from[threadIdx.x] : T(0); }
    static DEVICE void add(T* to, i64 left, V x) {
        if (threadIdx.x < left && x != T(0)) atomicAdd(to + threadIdx.x, x);
    }
#else
    // Each stage runs over several vectors, so that the processor can overlap their long chains.
    static constexpr int depth = 32;
    static constexpr int width = Lanes<T>::count;
    static DEVICE V lane_numbers() {
        V numbers{};
        UNROLL for (int k = 0; k < width; ++k) numbers[k] = T(k);
        return numbers;
    }
    static DEVICE V load(const T* from, i64 left) {
        V x{};
        if (__builtin_expect(left < width, 0)) return load_some(from, left);
        __builtin_memcpy(&x, from, sizeof x);
        return x;
    }
    static __attribute__((noinline)) V load_some(const T* from, i64 left) {
        V x{};
        for (int k = 0; k < left; ++k) x[k] = from[k];
        return x;
    }
    static DEVICE void add(T* to, i64 left, V x) {
        if (__builtin_expect(left < width, 0)) {
            for (int k = 0; k < left; ++k) to[k] += x[k];
            return;
        }
        x += load(to, width);
        __builtin_memcpy(to, &x, sizeof x);
    }
#endif
};
