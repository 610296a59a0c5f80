// A scene pair against candidate calibrations. Defined by cpu_fallback/scene_pair.py.
// A candidate is a row of offsets, gains and the packed lower triangle of a whitening matrix.
#pragma once
#include "cholesky.h"

DEVICE constexpr int candidate_size(int bands) { return 2 * bands + triangle(bands); }

// `pixel` holds the subject's bands, then the reference's. Fills `residual` and returns
// its squared Mahalanobis length.
template <class V, class Candidate, class Pixel, class Residual>
DEVICE V residual_distance(Candidate candidate, int bands, Pixel& pixel, Residual& residual) {
    const Candidate whitening = candidate + 2 * bands;
    V distance{};
    UNROLL for (int b = 0; b < bands; ++b) {
        residual[b] = pixel[bands + b] - candidate[b] - candidate[bands + b] * pixel[b];
        V whitened{};
        UNROLL for (int k = 0; k <= b; ++k) whitened += whitening[at(b, k)] * residual[k];
        distance += whitened * whitened;
    }
    return distance;
}

template <class T> struct DistancesArgs {
    View<T> pixels;  // (2 * bands, pixels)
    const T* candidates;
    T* distances;  // (candidates, pixels)
    i64 candidate_count;
    i64 bands;
};

// A problem is a pixel. Scratch: 3 values a band when B is 0.
template <class Team, int B> struct Distances {
    using T = typename Team::T;
    using V = typename Team::V;

    static DEVICE void run(const DistancesArgs<T>& a, Team& team) {
        const int bands = B ? B : int(a.bands);
        Small<V, 2 * B> pixel(team.scratch, 2 * bands);
        Small<V, B> residual(team.scratch, bands);
        UNROLL for (int b = 0; b < 2 * bands; ++b)
            pixel[b] = team.read(a.pixels.data, a.pixels.stride[1], a.pixels.stride[0], b, 2 * bands);
        for (i64 k = 0; k < a.candidate_count; ++k) {
            const T* candidate = a.candidates + k * candidate_size(bands);
            team.write(a.distances + k * team.problems, 1,
                       residual_distance<V>(candidate, bands, pixel, residual));
        }
    }
};

template <class T> struct TileMomentsArgs {
    const T* tiles;  // (tiles, 2 * bands, length)
    const T* candidates;
    T* moments;  // (tiles, candidates, triangle(1 + 2 * bands))
    i64 candidate_count;
    i64 bands;
    i64 length;
    double keep_below;
    double drop_above;
};

// Steps summed together. The host has too few registers for the moments, so it visits each of
// them once for several steps; a CUDA thread has enough.
#ifdef __CUDACC__
constexpr int steps_at_once = 1;
// In double, the moments leave no registers for the candidate, so it is read anew each step.
DEVICE const volatile double* each_step(const double* candidate) { return candidate; }
#else
constexpr int steps_at_once = 4;
#endif
template <class T> DEVICE const T* each_step(const T* candidate) { return candidate; }

// A problem is one candidate on one tile; neighbouring problems share the tile, which stays cached.
// Scratch: 11 values a band and the moments when B is 0.
template <class Team, int B> struct TileMoments {
    using T = typename Team::T;
    using V = typename Team::V;

    static DEVICE void run(const TileMomentsArgs<T>& a, Team& team) {
        constexpr int S = steps_at_once;
        const int bands = B ? B : int(a.bands), width = 2 * bands;
        const T* tile = a.tiles + team.problem / a.candidate_count * width * a.length;
        const T* candidate = a.candidates + team.problem % a.candidate_count * candidate_size(bands);
        const T drop_above = T(a.drop_above), ramp = T(1 / (a.drop_above - a.keep_below));

        Small<V, 2 * B> pixel(team.scratch, width);
        Small<V, B> residual(team.scratch, bands);
        Small<V, 2 * B * S> z(team.scratch, width * S);
        Small<V, B ? triangle(1 + 2 * B) : 0> sums(team.scratch, triangle(1 + width));
        UNROLL for (int j = 0; j <= width; ++j) {
            UNROLL for (int k = 0; k <= j; ++k) sums[at(j, k)] = V{};
        }

        for (i64 i = 0; i < team.steps(a.length); i += S) {
            V weight[S];
            for (int s = 0; s < S; ++s) {
                team.read_rows(pixel, tile, width, i + s, a.length);
                const V distance = residual_distance<V>(each_step(candidate), bands, pixel, residual);
                weight[s] = least(greatest((drop_above - distance) * ramp, V{}), splat<V>(T(1)));
                sums[0] += weight[s];
                UNROLL for (int b = 0; b < bands; ++b) {
                    z[b * S + s] = weight[s] > T(0) ? pixel[b] : V{};
                    z[(bands + b) * S + s] = weight[s] > T(0) ? residual[b] : V{};
                }
            }
            UNROLL for (int j = 0; j < width; ++j) {
                V weighted[S], sum = sums[at(j + 1, 0)];
                UNROLL for (int s = 0; s < S; ++s) sum += weighted[s] = weight[s] * z[j * S + s];
                sums[at(j + 1, 0)] = sum;
                UNROLL for (int k = 0; k <= j; ++k) {
                    sum = sums[at(j + 1, k + 1)];
                    UNROLL for (int s = 0; s < S; ++s) sum += weighted[s] * z[k * S + s];
                    sums[at(j + 1, k + 1)] = sum;
                }
            }
        }

        UNROLL for (int j = 0; j <= width; ++j) {
            UNROLL for (int k = 0; k <= j; ++k)
                team.write(a.moments + at(j, k), triangle(1 + width), team.sum(sums[at(j, k)]));
        }
    }
};
