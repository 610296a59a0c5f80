// Philox4x32-10: random numbers as a pure function of a counter. Defined by cpu_fallback/philox.py.
#pragma once
#include "lanes.h"

struct Words {
    unsigned a, b, c, d;
};

DEVICE Words philox(Words w, i64 seed) {
    using u64 = unsigned long long;
    unsigned key0 = unsigned(seed), key1 = unsigned(seed >> 32);
    UNROLL for (int round = 0; round < 10; ++round) {
        const u64 first = u64(w.a) * 0xD2511F53u, second = u64(w.c) * 0xCD9E8D57u;
        w = {unsigned(second >> 32) ^ w.b ^ key0, unsigned(second), unsigned(first >> 32) ^ w.d ^ key1,
             unsigned(first)};
        key0 += 0x9E3779B9u, key1 += 0xBB67AE85u;
    }
    return w;
}

DEVICE Words random_words(i64 seed, i64 stream, i64 series, i64 replicate, i64 draw) {
    return philox({unsigned(draw), unsigned(replicate), unsigned(series), unsigned(series >> 32 | stream << 16)}, seed);
}

// In (0, 1).
DEVICE double uniform(i64 seed, i64 stream, i64 series, i64 replicate, i64 draw) {
    const Words w = random_words(seed, stream, series, replicate, draw);
    return (double(i64(w.a) << 20 | w.b >> 12) + 0.5) * 0x1p-52;
}
