// The operations that vector.hpp builds on, for every x86-64 CPU.
#pragma once

#include <emmintrin.h>

#include "loops.hpp"

namespace hypnea::dsp {
namespace {

constexpr Index kLanes = 4;
constexpr char kName[] = "portable";

struct Vector {
    __m128 lanes;
};

inline Vector splat(float value) { return {_mm_set1_ps(value)}; }
inline Vector load(const float* from) { return {_mm_loadu_ps(from)}; }
inline void store(Vector a, float* to) { _mm_storeu_ps(to, a.lanes); }
inline float first_lane(Vector a) { return _mm_cvtss_f32(a.lanes); }

inline Vector operator+(Vector a, Vector b) { return {_mm_add_ps(a.lanes, b.lanes)}; }
inline Vector operator-(Vector a, Vector b) { return {_mm_sub_ps(a.lanes, b.lanes)}; }
inline Vector operator*(Vector a, Vector b) { return {_mm_mul_ps(a.lanes, b.lanes)}; }
inline Vector operator/(Vector a, Vector b) { return {_mm_div_ps(a.lanes, b.lanes)}; }
inline Vector multiply_add(Vector a, Vector b, Vector sum) { return a * b + sum; }

inline Vector larger(Vector a, Vector b) { return {_mm_max_ps(a.lanes, b.lanes)}; }
inline Vector smaller(Vector a, Vector b) { return {_mm_min_ps(a.lanes, b.lanes)}; }
inline Vector if_less(Vector a, Vector b, Vector then, Vector other) {
    const __m128 holds = _mm_cmplt_ps(a.lanes, b.lanes);
    return {_mm_or_ps(_mm_and_ps(holds, then.lanes), _mm_andnot_ps(holds, other.lanes))};
}
inline std::uint64_t top_bits(Vector before, Vector here, Vector after) {
    return _mm_movemask_ps(
        _mm_and_ps(_mm_cmpgt_ps(here.lanes, before.lanes), _mm_cmpge_ps(here.lanes, after.lanes)));
}

inline Vector load_quads(const float* from, Index) { return load(from); }
inline void store_quads(Vector a, float* to, Index) { store(a, to); }
inline Vector swap_quads(Vector a) { return a; }
inline Vector zip_low(Vector a, Vector b) { return {_mm_unpacklo_ps(a.lanes, b.lanes)}; }
inline Vector zip_high(Vector a, Vector b) { return {_mm_unpackhi_ps(a.lanes, b.lanes)}; }

struct Wide {
    __m128d lanes;
};

inline Wide load_wide(const float* from) { return {_mm_setr_pd(from[0], from[1])}; }
inline Wide load_wide(const double* from) { return {_mm_loadu_pd(from)}; }
inline void store_wide(Wide a, float* to) {
    _mm_storel_epi64(reinterpret_cast<__m128i*>(to), _mm_castps_si128(_mm_cvtpd_ps(a.lanes)));
}
inline void store_wide(Wide a, double* to) { _mm_storeu_pd(to, a.lanes); }
inline Wide operator+(Wide a, Wide b) { return {_mm_add_pd(a.lanes, b.lanes)}; }
inline Wide operator-(Wide a, Wide b) { return {_mm_sub_pd(a.lanes, b.lanes)}; }
inline Wide operator*(Wide a, double b) { return {_mm_mul_pd(a.lanes, _mm_set1_pd(b))}; }

}  // namespace
}  // namespace hypnea::dsp
