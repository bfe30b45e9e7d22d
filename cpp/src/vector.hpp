// A vector of floats for the instruction set being compiled. Only for loops.cpp.
//
// Each instruction set's header gives the same operations, in standard C++ and the intrinsics that
// GCC, Clang and MSVC share:
// - larger(a, b) is a > b ? a : b in each lane, and smaller(a, b) is a < b ? a : b.
// - top_bits has a bit for each lane that is above `before` and not below `after`.
// - A quad is four lanes. load_quads and store_quads move a vector's quads from and to places
//   `stride` apart. zip_low and zip_high interleave the low or high halves of each quad.
// - A Wide holds half as many lanes, as doubles.
#pragma once

#if defined(__AVX2__)
#include "vector_avx2.hpp"
#elif defined(__aarch64__) || defined(_M_ARM64)
#include "vector_neon.hpp"
#elif defined(__SSE2__) || defined(_M_X64)
#include "vector_sse2.hpp"
#else
#error "hypnea's kernels need an x86-64 or a 64-bit Arm CPU, as ONNX Runtime's packages do."
#endif

#if defined(__GNUC__)
#define HYPNEA_PRAGMA(text) _Pragma(#text)
#define HYPNEA_UNROLL(times) HYPNEA_PRAGMA(GCC unroll times)
#else
#define HYPNEA_UNROLL(times)
#endif

namespace hypnea::dsp {
namespace {

template <class Number>
Number larger(Number a, Number b) {
    return a > b ? a : b;
}

template <class Number>
Number smaller(Number a, Number b) {
    return a < b ? a : b;
}

inline Vector operator*(Vector a, float b) { return a * splat(b); }

// Zero times a sample is zero, unless the sample is infinite or NaN.
inline Vector add_gaps(Vector gaps, Vector samples) {
    return multiply_add(samples, Vector{}, gaps);
}

inline Vector lane_numbers() {
    static constexpr float kNumbers[] = {0, 1, 2, 3, 4, 5, 6, 7};
    return load(kNumbers);
}

// Combines the lanes in pairs.
template <class Combine>
float fold_lanes(Vector vector, Combine combine) {
    if constexpr (kLanes == 8) vector = combine(vector, swap_quads(vector));
    vector = combine(zip_low(vector, vector), zip_high(vector, vector));
    return first_lane(combine(vector, zip_high(vector, vector)));
}

inline float sum_lanes(Vector vector) {
    return fold_lanes(vector, [](Vector a, Vector b) { return a + b; });
}

inline void transpose_quads(Vector& a, Vector& b, Vector& c, Vector& d) {
    const Vector ac_low = zip_low(a, c), ac_high = zip_high(a, c);
    const Vector bd_low = zip_low(b, d), bd_high = zip_high(b, d);
    a = zip_low(ac_low, bd_low);
    b = zip_high(ac_low, bd_low);
    c = zip_low(ac_high, bd_high);
    d = zip_high(ac_high, bd_high);
}

}  // namespace
}  // namespace hypnea::dsp
