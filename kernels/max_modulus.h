// Replicates of the largest |t| in a family of genes. Defined by cpu_fallback/max_modulus.py.
// A lane is one replicate, and works through its family. `replicates` is a whole number of
// vectors, so that the lanes of one share their genes.
#pragma once
#include "count_draws.h"
#include "glm.h"

template <class T> struct BootstrapMaximaArgs {
    const i64* genes;  // (families, size)
    const T* mean;  // (families, size, length)
    const T* excess;  // (families, size)
    const T* coef;  // (families, size, terms)
    const T* offset;  // as mean
    const T* x;  // (length, terms)
    const T* contrasts;  // (tests, terms)
    T* largest;  // (families, replicates)
    i64 size;
    i64 length;
    i64 terms;
    i64 tests;
    i64 first;
    i64 replicates;
    i64 seed;
    i64 max_iter;
    double min_dispersion;
    double tol;
    double min_pivot;
    double escape;
};

template <class Team, int> struct BootstrapMaxima {
    using T = typename Team::T;
    using V = typename Team::V;

    static DEVICE void run(const BootstrapMaximaArgs<T>& a, Team& team) {
        const int p = int(a.terms);
        const i64 family = team.problem / a.replicates, replicate = a.first + team.problem % a.replicates;
        const View<T> x{a.x, {0, 0, 0}};
        Scoring<Team, true> fit(team, x, x, a.length, p);  // its responses are drawn below
        V largest{};
        ROLLED for (i64 row = family * a.size; row < (family + 1) * a.size; ++row) {
            if (a.genes[row] < 0) continue;
            const T* coef = a.coef + row * p;
            draw(a, row, replicate, fit);
            ROLLED for (int j = 0; j < p; ++j) fit.coef[j] = splat<V>(coef[j]);
            fit.run({LOG_LINK, QUADRATIC_VARIANCE, a.max_iter, a.tol, a.min_pivot, a.escape}, false, {});

            // The step that was left untaken makes up for a loose tolerance.
            ROLLED for (int j = 0; j < p; ++j) fit.coef[j] += fit.step[j];
            const V pearson = fit.status == fit.code(OK) ? fit.pearson : V{};
            const V dispersion = greatest(splat<V>(T(a.min_dispersion)), pearson / (fit.count - T(p)));
            ROLLED for (const T* c = a.contrasts; c < a.contrasts + a.tests * p; c += p) {
                V change{};
                ROLLED for (int j = 0; j < p; ++j) change += c[j] * (fit.coef[j] - coef[j]), fit.step[j] = splat<V>(c[j]);
                const V square = change * change / (dispersion * solve<V>(fit.gram, fit.step, p));
                largest = fit.solved() & (square < Limits<T>::infinity()) ? greatest(square, largest) : largest;
            }
        }
        team.write(a.largest, 1, root(largest));
    }

    static DEVICE void draw(const BootstrapMaximaArgs<T>& a, i64 row, i64 replicate, Scoring<Team, true>& fit) {
        const double excess = a.excess[row];
        fit.count = V{};
        ROLLED for (i64 i = 0; i < a.length; ++i) {
            const double mean = a.mean[row * a.length + i];
            const bool present = mean < Limits<double>::infinity();
            fit.y[i] = !present ? splat<V>(Limits<T>::nan()) : each_lane<V>([&](int lane) {
                const CountDraws draws{a.seed, a.genes[row], replicate + lane, i, a.length};
                return T(draws.poisson(excess > 0 ? mean * draws.unit_gamma(excess) : mean));
            });
            fit.offset[i] = splat<V>(a.offset[row * a.length + i]);
            fit.prior[i] = splat<V>(T(1)), fit.eta[i] = V{};
            fit.count += T(present);
        }
    }
};

template <class T> struct NormalMaximaArgs {
    const i64* genes;  // (families, size)
    const T* loadings;  // (families, size, tests, terms)
    T* largest;  // (families, replicates)
    i64 size;
    i64 terms;
    i64 tests;
    i64 first;
    i64 replicates;
    i64 seed;
};

// Scratch: a value for each term.
template <class Team, int> struct NormalMaxima {
    using T = typename Team::T;
    using V = typename Team::V;

    static DEVICE void run(const NormalMaximaArgs<T>& a, Team& team) {
        const i64 family = team.problem / a.replicates, replicate = a.first + team.problem % a.replicates;
        const Scratch<V> z = team.scratch;
        V largest{};
        ROLLED for (i64 row = family * a.size; row < (family + 1) * a.size; ++row) {
            if (a.genes[row] < 0) continue;
            ROLLED for (i64 j = 0; j < a.terms; ++j) {
                z[j] = each_lane<V>([&](int lane) {
                    return T(CountDraws{a.seed, a.genes[row], replicate + lane, j, a.terms}.normal());
                });
            }
            ROLLED for (i64 test = row * a.tests; test < (row + 1) * a.tests; ++test) {
                V t{};
                ROLLED for (i64 j = 0; j < a.terms; ++j) t += a.loadings[test * a.terms + j] * z[j];
                largest = greatest(magnitude(t), largest);
            }
        }
        team.write(a.largest, 1, largest);
    }
};
