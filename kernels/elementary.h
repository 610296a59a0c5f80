// exp and log of lanes. The host's maths library takes one number at a time, so vectors use
// series that are good to a few units in the last place.
#pragma once
#include "lanes.h"

#ifdef __CUDACC__

template <class T, class V> DEVICE V exponential(V x) { return exp(x); }
template <class T, class V> DEVICE V logarithm(V x) { return log(x); }

#else

template <class T> struct Bits {
    static constexpr bool wide = sizeof(T) == 8;
    static constexpr int fraction = wide ? 52 : 23, bias = wide ? 1023 : 127;
    // Adding this rounds to a whole number, and leaves that in the low bits.
    static constexpr T rounder = T(1.5) * T(1LL << fraction);
    // log 2 in two parts, of which the first times any exponent is exact.
    static constexpr T log2_head = T(0.693145751953125), log2_tail = T(1.4286068203094173e-6);
};

// Results too small for a normal number are 0.
template <class T, class V> DEVICE V exponential(V x) {
    using B = Bits<T>;
    using M = decltype(x < x);
    const V shifted = x * T(1.4426950408889634) + B::rounder, whole = shifted - B::rounder;
    const V rest = x - whole * B::log2_head - whole * B::log2_tail;
    constexpr int terms = B::wide ? 12 : 7;
    T coefficient = 2;
    UNROLL for (int k = 1; k <= terms; ++k) coefficient /= T(k);
    V twice = splat<V>(coefficient);
    UNROLL for (int k = terms; k > 0; --k) twice = twice * rest + (coefficient *= T(k));
    const V half_power = (V)(((M)shifted + (B::bias - 1)) << B::fraction);
    const V value = whole < T(2 - B::bias) ? V{} : twice * half_power;
    return whole > T(B::bias + 1) ? splat<V>(Limits<T>::infinity()) : value;
}

// Numbers too small to be normal count as 0.
template <class T, class V> DEVICE V logarithm(V x) {
    using B = Bits<T>;
    using M = decltype(x < x);
    const V infinity = splat<V>(Limits<T>::infinity()), rounder = splat<V>(B::rounder);
    const V safe = least(greatest(x, splat<V>(Limits<T>::tiny)), infinity);
    // x = m 2^exponent with m within a factor √2 of 1; then log m = 2 atanh(s).
    const M exponent = ((M)safe - (M)splat<V>(T(0.7071067811865476))) >> B::fraction;
    const V m = (V)((M)safe - exponent * (1 << 23) * (1 << (B::fraction - 23)));
    const V whole = (V)(exponent + (M)rounder) - rounder, s = (m - T(1)) / (m + T(1));
    V series{};
    UNROLL for (int k = B::wide ? 19 : 9; k > 0; k -= 2) series = series * (s * s) + T(2) / T(k);
    V value = whole * B::log2_head + (s * series + whole * B::log2_tail);
    value = x < Limits<T>::tiny ? -infinity : x < infinity ? value : x;
    return x < T(0) ? splat<V>(Limits<T>::nan()) : value;
}

#endif
