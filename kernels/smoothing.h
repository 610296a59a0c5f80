// Induced smoothing: the smoothed kink, and the iteration. Defined by cpu_fallback/smoothing.py.
#pragma once
#include "cholesky.h"
#include "elementary.h"
#include "status.h"

// The derivatives of E max(t + width Z, 0) in t, given 1 / width.
template <class T, class V> struct SmoothKink {
    V slope, curvature, bell;

    DEVICE SmoothKink(V t, V sharpness) {
        const V z = least(magnitude(t) * sharpness, splat<V>(T(12)));
        bell = exponential<T>(T(-0.5) * z * z);
#ifdef __CUDACC__
        const V tail = T(0.5) * erfc(z * T(0.7071067811865476));
#else
        // A least squares fit to the normal tail, within 3e-14.
        const V s = T(1) / (T(1) + T(0.25) * z), s2 = s * s, s4 = s2 * s2;
        const V low = T(0.09948145091049965) + T(0.10389287166416758) * s +
                      (T(0.06255611450969142) + T(0.21933564946670953) * s) * s2;
        const V middle = T(-0.348358258158751) + T(0.899346863916815) * s +
                         (T(-1.2377605598533774) + T(1.3107602067134023) * s) * s2;
        const V high = T(-0.9104581111608676) + T(0.38043236197017477) * s +
                       (T(-0.08798581900957816) + T(0.008757229031091931) * s) * s2;
        const V tail = (low + (middle + high * s4) * s4) * s * bell;
#endif
        slope = t > T(0) ? T(1) - tail : tail;
        curvature = T(0.3989422804014327) * bell * sharpness;
    }
};

template <class T, class V> DEVICE V inverse_bandwidth(V squared) {
    return T(1) / root(greatest(squared, splat<V>(T(sizeof(T) == 8 ? 1.8e-231 : 3.6e-29))));
}

// The state of `minimise`. It is touched once a pass, so it lives in scratch for any size.
// Scratch: 4 p + 5 triangle(p) + p².
template <class T, class V> struct SmoothingSearch {
    const int p, cells;
    Scratch<V> coef, score, step, last, lower, hessian, variance, target, drift, work;
    V descent{}, radius = splat<V>(T(4)), relax = splat<V>(T(1));

    DEVICE SmoothingSearch(Scratch<V>& scratch, int p)
        : p(p), cells(triangle(p)), coef(scratch.take(p)), score(scratch.take(p)), step(scratch.take(p)),
          last(scratch.take(p)), lower(scratch.take(triangle(p))), hessian(scratch.take(triangle(p))),
          variance(scratch.take(triangle(p))), target(scratch.take(triangle(p))),
          drift(scratch.take(triangle(p))), work(scratch.take(p * p)) {
        ROLLED for (int j = 0; j < p; ++j) coef[j] = last[j] = V{};
        ROLLED for (int k = 0; k < cells; ++k) drift[k] = V{};
    }

    static DEVICE int either(int j, int k) { return at(greatest(j, k), least(j, k)); }

    DEVICE V dot(Scratch<V> a, Scratch<V> b) const {
        V total{};
        ROLLED for (int j = 0; j < p; ++j) total += a[j] * b[j];
        return total;
    }

    // A = C C' in place, with 1 / C on the diagonal and NaN where it fails. The unrolled loops of
    // cholesky.h would double the time to compile.
    DEVICE void decompose(Scratch<V> a) const {
        ROLLED for (int j = 0; j < p; ++j) {
            ROLLED for (int k = 0; k <= j; ++k) {
                V rest = a[at(j, k)];
                ROLLED for (int l = 0; l < k; ++l) rest -= a[at(j, l)] * a[at(k, l)];
                a[at(j, k)] = k < j ? rest * a[at(k, k)] : T(1) / root(rest);
            }
        }
    }

    // Overwrite `step` with C⁻¹ step, and unless `halfway`, that with C'⁻¹ of it.
    DEVICE void divide_step(Scratch<V> a, bool halfway = false) {
        ROLLED for (int j = 0; j < p; ++j) {
            V rest = step[j];
            ROLLED for (int k = 0; k < j; ++k) rest -= a[at(j, k)] * step[k];
            step[j] = rest * a[at(j, j)];
        }
        ROLLED for (int j = halfway ? -1 : p - 1; j >= 0; --j) {
            V rest = step[j];
            ROLLED for (int k = j + 1; k < p; ++k) rest -= a[at(k, j)] * step[k];
            step[j] = rest * a[at(j, j)];
        }
    }

    DEVICE V least_pivot() const {
        V pivot = lower[0];
        ROLLED for (int j = 1; j < p; ++j) pivot = least(lower[at(j, j)], pivot);
        return pivot;
    }

    // One step from `score`, `hessian` and `variance`, in the lanes that are still NOT_CONVERGED.
    DEVICE V advance(V status, V floor, bool adapt, T tol) {
        const auto running = status == T(NOT_CONVERGED);
        const V slope = dot(score, last), stride = root(dot(last, last));
        radius = slope < descent * T(-0.25) ? stride * T(0.5) : radius;
        radius = slope > descent * T(0.25) ? greatest(stride * T(2), radius) : radius;
        radius = greatest(radius, splat<V>(T(0.25)));

        V noise{}, trace{};
        ROLLED for (int j = 0; j < p; ++j) noise += variance[at(j, j)], trace += hessian[at(j, j)];
        noise = root(noise);
        const V pull = root(dot(score, score));
        const V ridge = pull / radius + T(64) * Limits<T>::epsilon * (noise + trace);
        ROLLED for (int k = 0; k < cells; ++k) work[k] = hessian[k];
        ROLLED for (int j = 0; j < p; ++j) work[at(j, j)] += ridge, step[j] = score[j];
        decompose(work);
        divide_step(work);
        const V promised = dot(score, step), length = root(dot(step, step));
        V moved{};

        const auto flat = pull <= (adapt ? T(-1) : tol) * noise;
        const auto back = (slope < T(0)) & (stride > (adapt ? Limits<T>::infinity() : T(1)));
        descent = back ? descent * T(0.5) : promised;
        radius = back ? stride * T(0.5) : radius;
        ROLLED for (int j = 0; j < p; ++j) {
            V change{};
            last[j] = back ? last[j] * T(0.5) : step[j];
            ROLLED for (int k = 0; k <= j; ++k) change += lower[at(j, k)] * last[k];
            coef[j] += running & !flat ? (back ? -change : change) : V{};
            moved += change * change;
        }
        auto converged = running & (flat | (root(moved) <= floor));
        if (adapt) {
            const auto close = running & (length < T(1)) & (length < radius * T(0.5));
            const V gap = find_target();
            converged = running & (length <= tol) & (gap <= tol);
            follow(close, converged, gap);
        }
        status = converged ? splat<V>(T(OK)) : status;
        return running & !(length < Limits<T>::infinity()) ? splat<V>(T(SINGULAR)) : status;
    }

  private:
    // Fill `target` with the sandwich's Cholesky factor less the identity, where a pivot d under
    // 1 counts as 1 − 1/d. Returns its norm.
    DEVICE V find_target() {
        decompose(hessian);
        V trace{};
        ROLLED for (int side = 0; side < 2; ++side) {
            ROLLED for (int j = 0; j < p; ++j) {
                ROLLED for (int k = 0; k < p; ++k) step[k] = side ? work[k * p + j] : variance[either(j, k)];
                divide_step(hessian);
                ROLLED for (int k = 0; k < p; ++k) {
                    if (!side) work[j * p + k] = step[k];
                    else if (k <= j) target[at(j, k)] = step[k];
                }
            }
        }
        ROLLED for (int j = 0; j < p; ++j) trace += target[at(j, j)];
        decompose(target);
        const auto known = (target[cells - 1] < Limits<T>::infinity()) & (trace < T(1e4));
        V squares{};
        ROLLED for (int k = 0; k < p; ++k) {
            const V pivot = known ? T(1) / target[at(k, k)] : splat<V>(T(2));
            target[at(k, k)] = pivot < T(1) ? T(1) - T(1) / pivot : pivot - T(1);
            ROLLED for (int j = k; j < p; ++j) {
                if (j > k) target[at(j, k)] = known ? target[at(j, k)] : V{};
                squares += target[at(j, k)] * target[at(j, k)];
            }
        }
        return root(squares);
    }

    template <class Mask> DEVICE void follow(Mask close, Mask converged, V gap) {
        V overlap{}, before{};
        ROLLED for (int k = 0; k < cells; ++k) {
            overlap += target[k] * drift[k], before += drift[k] * drift[k];
            drift[k] = close ? target[k] : drift[k];
        }
        const auto agrees = close & (overlap > (relax < T(0.9) ? T(0.1) * before : T(0.7) * before)) & (relax < T(16));
        const auto reverses = close & (overlap < T(-0.3) * before) & (relax > T(0.0625));
        relax = agrees ? relax * T(1.25) : reverses ? relax * T(0.64) : relax;
        const V one = splat<V>(T(1)), limit = gap > T(2) ? T(2) / gap : greatest(T(0.1) / gap, one);
        const V share = converged ? one : least(relax, limit);

        ROLLED for (int k = 0; k < p; ++k) {
            const V move = share * target[at(k, k)];
            const V pivot = move < T(0) ? T(1) / (T(1) - move) : T(1) + move;
            ROLLED for (int j = k; j < p; ++j) {
                V value = lower[at(j, k)] * pivot;
                ROLLED for (int l = k + 1; l <= j; ++l) value += lower[at(j, l)] * share * target[at(l, k)];
                lower[at(j, k)] = close ? value : lower[at(j, k)];
            }
            last[k] = close ? V{} : last[k];
        }
        descent = close ? V{} : descent;
        radius = close ? splat<V>(T(4)) : radius;
    }
};
