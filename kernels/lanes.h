// The lane type: a SIMD vector on the host, a plain scalar in a CUDA thread.
// NVRTC has no standard headers, so nothing here may need one.
#pragma once

#ifdef __CUDACC__
#define DEVICE __device__ __forceinline__
#else
#include <math.h>
#ifdef __AVX512F__
#include <immintrin.h>
#endif
#define DEVICE inline __attribute__((always_inline))
#endif

// Unrolling loops of fixed length is what keeps a small local array in registers.
// ROLLED marks loops where unrolling would only slow the first compile on a GPU.
#ifdef __CUDACC_RTC__
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#else
#define UNROLL _Pragma("GCC unroll 12")
#define ROLLED
#endif

// UNROLL_SIZED is for loops as long as the kernel's size, ROLLED_UNSIZED for loops over steps. Where
// the size comes at run time, partly unrolled nests are slow to compile and run out of registers.
#if defined(__CUDACC_RTC__) && defined(GPUKIT_UNSIZED)
#define UNROLL_SIZED ROLLED
#define ROLLED_UNSIZED ROLLED
#else
#define UNROLL_SIZED UNROLL
#define ROLLED_UNSIZED
#endif

using i64 = long long;
using i32 = int;
using u8 = unsigned char;

template <class T> struct Limits;
template <> struct Limits<float> {
    static constexpr float epsilon = 1.1920929e-7f, tiny = 1.17549435e-38f, huge = 3.4e38f;
    static DEVICE float infinity() { return __builtin_bit_cast(float, 0x7f800000); }
    static DEVICE float nan() { return __builtin_bit_cast(float, 0x7fc00000); }
};
template <> struct Limits<double> {
    static constexpr double epsilon = 2.220446049250313e-16, tiny = 2.3e-308, huge = 1.79e308;
    static DEVICE double infinity() { return __builtin_bit_cast(double, 0x7ff0000000000000LL); }
    static DEVICE double nan() { return __builtin_bit_cast(double, 0x7ff8000000000000LL); }
};

#ifdef __CUDACC__

template <class T> struct Lanes {
    using V = T;
    static constexpr int count = 1;
};
template <class M> DEVICE bool any_lane(M mask) { return mask; }
template <class V> DEVICE V magnitude(V x) { return fabs(x); }
template <class V> DEVICE V root(V x) { return sqrt(x); }
template <class V, class Function> DEVICE V each_lane(Function function) { return function(0); }
template <class V> DEVICE V lane_of(V x, int) { return x; }

#else

template <class T> struct Lanes {
    typedef T V __attribute__((vector_size(GPUKIT_VECTOR_BYTES)));
    static constexpr int count = GPUKIT_VECTOR_BYTES / sizeof(T);
};
template <class M> DEVICE bool any_lane(M mask) {
#if defined(__AVX512F__) && GPUKIT_VECTOR_BYTES == 64
    return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask);
#elif defined(__AVX__) && GPUKIT_VECTOR_BYTES == 32
    typedef float Floats __attribute__((vector_size(32)));
    return __builtin_ia32_movmskps256((Floats)mask);
#else
    typedef i64 Words __attribute__((vector_size(GPUKIT_VECTOR_BYTES)));
    i64 bits = 0;
    UNROLL for (unsigned k = 0; k < GPUKIT_VECTOR_BYTES / 8; ++k) bits |= ((Words)mask)[k];
    return bits;
#endif
}
template <class V> DEVICE V magnitude(V x) {
    using M = decltype(x < x);
    return (V)((M)x & ~(M)(-V{}));
}
template <class V> DEVICE V root(V x) {
    for (unsigned k = 0; k < sizeof(V) / sizeof(x[0]); ++k) x[k] = sqrt(x[k]);
    return x;
}
// For work that has no vector form: lane k gets function(k), which may read lane_of(x, k).
template <class V, class Function> DEVICE V each_lane(Function function) {
    V x{};
    for (unsigned k = 0; k < sizeof(V) / sizeof(x[0]); ++k) x[k] = function(int(k));
    return x;
}
template <class V> DEVICE auto lane_of(V x, int k) { return x[k]; }

#endif

template <class V, class T> DEVICE V splat(T x) { return x - V{}; }

// Both return `b` when `a` is NaN, so a running extreme skips missing values.
template <class V> DEVICE V least(V a, V b) { return a < b ? a : b; }
template <class V> DEVICE V greatest(V a, V b) { return a > b ? a : b; }

// `x` where it is not NaN, else zero.
template <class V> DEVICE V or_zero(V x) { return x == x ? x : V{}; }
