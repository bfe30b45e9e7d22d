// The operations that vector.hpp builds on, for every 64-bit Arm CPU.
#pragma once

#include <arm_neon.h>

#include "loops.hpp"

namespace hypnea::dsp {
namespace {

constexpr Index kLanes = 4;
constexpr char kName[] = "neon";

struct Vector {
    float32x4_t lanes;
};

inline Vector splat(float value) { return {vdupq_n_f32(value)}; }
inline Vector load(const float* from) { return {vld1q_f32(from)}; }
inline void store(Vector a, float* to) { vst1q_f32(to, a.lanes); }
inline float first_lane(Vector a) { return vgetq_lane_f32(a.lanes, 0); }

inline Vector operator+(Vector a, Vector b) { return {vaddq_f32(a.lanes, b.lanes)}; }
inline Vector operator-(Vector a, Vector b) { return {vsubq_f32(a.lanes, b.lanes)}; }
inline Vector operator*(Vector a, Vector b) { return {vmulq_f32(a.lanes, b.lanes)}; }
inline Vector operator/(Vector a, Vector b) { return {vdivq_f32(a.lanes, b.lanes)}; }
inline Vector multiply_add(Vector a, Vector b, Vector sum) {
    return {vfmaq_f32(sum.lanes, a.lanes, b.lanes)};
}

inline Vector if_less(Vector a, Vector b, Vector then, Vector other) {
    return {vbslq_f32(vcltq_f32(a.lanes, b.lanes), then.lanes, other.lanes)};
}
// NEON's own maximum and minimum treat NaN otherwise than x86's do.
inline Vector larger(Vector a, Vector b) { return if_less(b, a, a, b); }
inline Vector smaller(Vector a, Vector b) { return if_less(a, b, a, b); }
inline std::uint64_t top_bits(Vector before, Vector here, Vector after) {
    static constexpr std::uint32_t kBits[] = {1, 2, 4, 8};
    const uint32x4_t holds =
        vandq_u32(vcgtq_f32(here.lanes, before.lanes), vcgeq_f32(here.lanes, after.lanes));
    return vaddvq_u32(vandq_u32(holds, vld1q_u32(kBits)));
}

inline Vector load_quads(const float* from, Index) { return load(from); }
inline void store_quads(Vector a, float* to, Index) { store(a, to); }
inline Vector swap_quads(Vector a) { return a; }
inline Vector zip_low(Vector a, Vector b) { return {vzip1q_f32(a.lanes, b.lanes)}; }
inline Vector zip_high(Vector a, Vector b) { return {vzip2q_f32(a.lanes, b.lanes)}; }

struct Wide {
    float64x2_t lanes;
};

inline Wide load_wide(const float* from) { return {vcvt_f64_f32(vld1_f32(from))}; }
inline Wide load_wide(const double* from) { return {vld1q_f64(from)}; }
inline void store_wide(Wide a, float* to) { vst1_f32(to, vcvt_f32_f64(a.lanes)); }
inline void store_wide(Wide a, double* to) { vst1q_f64(to, a.lanes); }
inline Wide operator+(Wide a, Wide b) { return {vaddq_f64(a.lanes, b.lanes)}; }
inline Wide operator-(Wide a, Wide b) { return {vsubq_f64(a.lanes, b.lanes)}; }
inline Wide operator*(Wide a, double b) { return {vmulq_n_f64(a.lanes, b)}; }

}  // namespace
}  // namespace hypnea::dsp
