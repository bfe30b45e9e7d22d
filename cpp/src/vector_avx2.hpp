// The operations that vector.hpp builds on, for AVX2 with FMA.
#pragma once

#include <immintrin.h>

#include "loops.hpp"

namespace hypnea::dsp {
namespace {

constexpr Index kLanes = 8;
constexpr char kName[] = "avx2";

struct Vector {
    __m256 lanes;
};

inline Vector splat(float value) { return {_mm256_set1_ps(value)}; }
inline Vector load(const float* from) { return {_mm256_loadu_ps(from)}; }
inline void store(Vector a, float* to) { _mm256_storeu_ps(to, a.lanes); }
inline float first_lane(Vector a) { return _mm256_cvtss_f32(a.lanes); }

inline Vector operator+(Vector a, Vector b) { return {_mm256_add_ps(a.lanes, b.lanes)}; }
inline Vector operator-(Vector a, Vector b) { return {_mm256_sub_ps(a.lanes, b.lanes)}; }
inline Vector operator*(Vector a, Vector b) { return {_mm256_mul_ps(a.lanes, b.lanes)}; }
inline Vector operator/(Vector a, Vector b) { return {_mm256_div_ps(a.lanes, b.lanes)}; }
inline Vector multiply_add(Vector a, Vector b, Vector sum) {
    return {_mm256_fmadd_ps(a.lanes, b.lanes, sum.lanes)};
}

inline Vector larger(Vector a, Vector b) { return {_mm256_max_ps(a.lanes, b.lanes)}; }
inline Vector smaller(Vector a, Vector b) { return {_mm256_min_ps(a.lanes, b.lanes)}; }
inline Vector if_less(Vector a, Vector b, Vector then, Vector other) {
    return {_mm256_blendv_ps(other.lanes, then.lanes, _mm256_cmp_ps(a.lanes, b.lanes, _CMP_LT_OS))};
}
inline std::uint64_t top_bits(Vector before, Vector here, Vector after) {
    return _mm256_movemask_ps(_mm256_and_ps(_mm256_cmp_ps(here.lanes, before.lanes, _CMP_GT_OS),
                                            _mm256_cmp_ps(here.lanes, after.lanes, _CMP_GE_OS)));
}

inline Vector load_quads(const float* from, Index stride) {
    const __m256 low = _mm256_castps128_ps256(_mm_loadu_ps(from));
    return {_mm256_insertf128_ps(low, _mm_loadu_ps(from + stride), 1)};
}
inline void store_quads(Vector a, float* to, Index stride) {
    _mm_storeu_ps(to, _mm256_castps256_ps128(a.lanes));
    _mm_storeu_ps(to + stride, _mm256_extractf128_ps(a.lanes, 1));
}
inline Vector swap_quads(Vector a) { return {_mm256_permute2f128_ps(a.lanes, a.lanes, 1)}; }
inline Vector zip_low(Vector a, Vector b) { return {_mm256_unpacklo_ps(a.lanes, b.lanes)}; }
inline Vector zip_high(Vector a, Vector b) { return {_mm256_unpackhi_ps(a.lanes, b.lanes)}; }

struct Wide {
    __m256d lanes;
};

inline Wide load_wide(const float* from) { return {_mm256_cvtps_pd(_mm_loadu_ps(from))}; }
inline Wide load_wide(const double* from) { return {_mm256_loadu_pd(from)}; }
inline void store_wide(Wide a, float* to) { _mm_storeu_ps(to, _mm256_cvtpd_ps(a.lanes)); }
inline void store_wide(Wide a, double* to) { _mm256_storeu_pd(to, a.lanes); }
inline Wide operator+(Wide a, Wide b) { return {_mm256_add_pd(a.lanes, b.lanes)}; }
inline Wide operator-(Wide a, Wide b) { return {_mm256_sub_pd(a.lanes, b.lanes)}; }
inline Wide operator*(Wide a, double b) { return {_mm256_mul_pd(a.lanes, _mm256_set1_pd(b))}; }

}  // namespace
}  // namespace hypnea::dsp
