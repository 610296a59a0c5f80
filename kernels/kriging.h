// Kriging from a few neighbours, a point for each lane. Defined by cpu_fallback/kriging.py.
#pragma once
#include "cholesky.h"
#include "elementary.h"
#include "status.h"

enum VariogramShape {
    SHAPE_LINEAR = 0,
    SHAPE_SPHERICAL = 1,
    SHAPE_EXPONENTIAL = 2,
    SHAPE_THIN_PLATE = 3,
    SHAPE_TABULATED = 4,
};

template <class T> struct KrigingWeightsArgs {
    const T* sites;         // (n, 3)
    const T* noise;         // (n)
    const T* design;        // (n, terms)
    const T* points;        // (problems, 3)
    const T* point_design;  // (problems, terms)
    const i64* neighbours;  // (problems, size)
    const T* table;
    T* weights;             // (problems, size)
    T* variance;
    u8* status;
    i64 size;
    i64 terms;
    i64 shape;
    T reach;
    T amplitude;
    T sill;
    T min_share;
    T min_pivot;
};

template <class Team, int> struct KrigingWeights {
    using T = typename Team::T;
    using V = typename Team::V;
    using Args = KrigingWeightsArgs<T>;
    static constexpr int table_rows = 512, table_terms = 6;

    static DEVICE V semivariance(const Args& a, V lag) {
        if (a.shape == SHAPE_LINEAR) return lag;
        if (a.shape == SHAPE_SPHERICAL)
            return lag > T(1) ? splat<V>(T(1)) : lag * (T(1.5) - T(0.5) * lag * lag);
        if (a.shape == SHAPE_EXPONENTIAL) return T(1) - exponential<T>(-lag);
        const V log = logarithm<T>(lag > T(0) ? lag : splat<V>(T(1)));
        if (a.shape == SHAPE_THIN_PLATE) return lag * lag * log * T(-0.039788735772973836);
        const V place = least(greatest((log + T(27.5)) * T(16), V{}), splat<V>(table_rows - T(0.5)));
        const V log_value = each_lane<V>([&](int k) {
            const int row = int(lane_of(place, k));
            const T within = lane_of(place, k) - T(row);
            T total = 0;
            UNROLL for (int j = 0; j < table_terms; ++j) total = total * within + a.table[row * table_terms + j];
            return total;
        });
        return lag > T(0) ? exponential<T>(log_value) : lag;
    }

    // Column `column` of a table of sites, at each lane's neighbour i.
    static DEVICE V of_neighbour(const Args& a, Team& team, const T* column, i64 width, int i) {
        return each_lane<V>([&](int k) {
            const i64 point = least(team.problem + k, team.problems - 1);
            return column[a.neighbours[point * a.size + i] * width];
        });
    }

    static DEVICE V dot(Scratch<V> first, Scratch<V> second, int size) {
        V total{};
        ROLLED for (int i = 0; i < size; ++i) total += first[i] * second[i];
        return total;
    }

    static DEVICE void add(Scratch<V> to, V times, Scratch<V> from, int size) {
        ROLLED for (int i = 0; i < size; ++i) to[i] += times * from[i];
    }

    static DEVICE void run(const Args& a, Team& team) {
        const int size = int(a.size), terms = int(a.terms);
        Scratch<V> rest = team.scratch;
        Scratch<V> matrix = rest.take(triangle(size)), right = rest.take(size), image = rest.take(size);
        Scratch<V> weights = rest.take(size), near = rest.take(3 * size), amounts = rest.take(terms);
        const Scratch<V> directions = rest;
        const V one = splat<V>(T(1));

        V largest{};
        ROLLED for (int i = 0; i < size; ++i) {
            ROLLED for (int c = 0; c < 3; ++c) {
                const V offset = of_neighbour(a, team, a.sites + c, 3, i) - team.read_own(a.points + c, 3);
                near[3 * i + c] = offset * (T(1) / a.reach);
            }
            const V x = near[3 * i], y = near[3 * i + 1], z = near[3 * i + 2];
            right[i] = a.sill - a.amplitude * semivariance(a, root(x * x + y * y + z * z));
            ROLLED for (int j = 0; j < i; ++j) {
                const V dx = x - near[3 * j], dy = y - near[3 * j + 1], dz = z - near[3 * j + 2];
                const V entry = a.sill - a.amplitude * semivariance(a, root(dx * dx + dy * dy + dz * dz));
                matrix[at(i, j)] = entry;
                largest = greatest(magnitude(entry), largest);
            }
            matrix[at(i, i)] = a.sill + of_neighbour(a, team, a.noise, 1, i);
            largest = greatest(matrix[at(i, i)], largest);
            weights[i] = V{};
        }
        largest = largest > T(0) ? largest : one;

        V variance = splat<V>(a.sill), failed{};
        ROLLED for (int term = 0; term < terms; ++term) {
            const Scratch<V> direction = rest.take(size);
            V target = splat<V>(T(term == 0));
            const V shift = target - team.read_own(a.point_design + term, terms);
            ROLLED for (int i = 0; i < size; ++i)
                direction[i] = of_neighbour(a, team, a.design + term, terms, i) + shift;
            const V shortest = a.min_share * root(dot(direction, direction, size));
            ROLLED for (int pass = 0; pass < 2; ++pass) {
                Scratch<V> others = directions;
                ROLLED for (int other = 0; other < term; ++other) {
                    const Scratch<V> earlier = others.take(size);
                    const V overlap = dot(earlier, direction, size);
                    add(direction, -overlap, earlier, size);
                    target -= overlap * amounts[other];
                }
            }
            const V length = root(dot(direction, direction, size));
            failed = ((length <= shortest) & (magnitude(target) > T(10) * shortest)) ? one : failed;
            const V shrink = length > shortest ? T(1) / length : V{}, amount = target * shrink;
            amounts[term] = amount;

            ROLLED for (int i = 0; i < size; ++i) {
                const V own = direction[i] *= shrink;
                V total = matrix[at(i, i)] * own;
                ROLLED for (int j = 0; j < i; ++j) {
                    total += matrix[at(i, j)] * direction[j];
                    image[j] += matrix[at(i, j)] * own;
                }
                image[i] = total;
            }
            const V energy = dot(direction, image, size);
            add(weights, amount, direction, size);
            variance += amount * (amount * energy - T(2) * dot(direction, right, size));
            add(right, -amount, image, size);
            add(right, -dot(direction, right, size), direction, size);
            add(image, (energy + largest) * T(-0.5), direction, size);
            ROLLED for (int i = 0; i < size; ++i) {
                const V own = direction[i], own_image = image[i];
                ROLLED for (int j = 0; j <= i; ++j) matrix[at(i, j)] -= own * image[j] + own_image * direction[j];
            }
        }

        failed = greatest(factor<V>(matrix, size, a.min_pivot), failed);
        variance -= solve<V>(matrix, right, size);
        const V spoil = failed > T(0) ? splat<V>(Limits<T>::nan()) : V{};
        ROLLED for (int i = 0; i < size; ++i) team.write(a.weights + i, size, weights[i] + right[i] + spoil);
        team.write(a.variance, 1, variance + spoil);
        team.write(a.status, 1, failed * T(SINGULAR));
    }
};
