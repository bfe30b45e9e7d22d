// The inner loops, which loops.cpp implements once for each instruction set.
#pragma once

#include "hypnea/dsp.hpp"

#if defined(_WIN32)
#include <intrin.h>
#endif

namespace hypnea::dsp {

// The place of the lowest bit that is set. Static, so that each instruction set has its own copy.
static inline int lowest_bit(std::uint64_t bits) {
#if defined(_WIN32)
    unsigned long place = 0;
    _BitScanForward64(&place, bits);
    return static_cast<int>(place);
#else
    return __builtin_ctzll(bits);
#endif
}

// A tile is kTileColumns consecutive outputs, at kTileRows places that share their taps.
constexpr Index kTileColumns = 16;
constexpr Index kTileRows = 6;

// What one input contributes to each column.
struct alignas(64) TileTaps {
    float columns[kTileColumns];
};

// The number of blocks that one call of convolve_blocks filters.
constexpr Index kBlocks = 16;

template <class T>
struct Complex {
    T re, im;
};

// Overlap-save convolution with transforms of `size` points, a power of four.
struct FftPlan {
    Index size;
    Index hop;  // outputs per block, a multiple of four
    // For n = size, size / 4, ... 16 and each k < n / 4: exp(-2 pi i k / n) to the power 1, 2, 3.
    const Complex<float>* twiddles;
    const Complex<float>* response;  // the taps over `size`, as `transform` leaves them
    float* scratch;                  // kBlocks * size floats on a 64-byte boundary
};

// One value from each of the windows that slide side by side.
constexpr Index kWindows = 8;
struct alignas(32) Windows {
    float lanes[kWindows];
};

struct alignas(64) WindowSums {
    double lanes[kWindows];
};

// `correlate` writes a multiple of this many outputs.
constexpr Index kCorrelated = 64;

struct Range {
    float low, high;
};

// A sample is (digital - zero) * gain + offset.
struct Scale {
    int zero;
    float gain, offset;
};

struct Loops {
    const char* name;
    using Decode = void (*)(const std::uint8_t* bytes, Index records, Index record_bytes,
                            Index samples, Scale scale, float* out);
    Decode decode16, decode24;
    // The index of the first sample that is not finite, or `count`.
    Index (*find_gap)(const float* values, Index count);
    float (*dot)(const float* a, const float* b, Index count);
    // Of one sample or more; both ends are NaN if any is not finite.
    Range (*find_range)(const float* values, Index count);
    // The same for `count` blocks, a multiple of kWindows, of four samples or more.
    void (*find_ranges)(const float* in, Index block, Index count, float* lows, float* highs);
    // Lists the samples that are above the one before and not below the one after, and returns how
    // many there are. It reads from values[-1] to the next multiple of kTileColumns after `count`.
    Index (*find_tops)(const float* values, Index count, int* tops);
    // out[i] = sum over k of in[i + k] * taps[k]. Returns whether every output is finite.
    using Correlate = bool (*)(const float* in, const float* taps, float* out, Index count);
    Correlate correlate11, correlate29;
    void (*square)(const float* values, Index count, float* out);
    void (*take_larger)(const float* near, const float* far, Index count, float* out);
    // out = values - baseline, and NaN where a value is not finite.
    void (*subtract)(const float* values, const float* baseline, Index count, float* out);
    // Divides each of `count` blocks by the line from its level to that of the next.
    void (*divide_by_ramps)(float* values, Index block, Index count, const float* levels);
    // Between lanes and runs of `count` samples, four or more, that start `stride` apart.
    void (*gather_windows)(const float* in, Index stride, Index count, Windows* out);
    void (*scatter_windows)(const Windows* in, Index count, float* out, Index stride);
    // Replaces each of `count` values, a multiple of `width`, by the mean of `width` from it on.
    void (*average_windows)(Windows* values, Index count, Index width, WindowSums* suffixes);
    // In each lane, swaps `leaving` for `entering` among `count` ascending values, which are
    // followed by four of +infinity.
    void (*replace_sorted)(Windows* sorted, Index count, const Windows& leaving,
                           const Windows& entering);
    // Does that `steps` times. Each leaving value is replaced by what lay at `rank` before it left.
    void (*slide_quantile)(Windows* sorted, Index width, double rank, Windows* leaving,
                           const Windows* entering, Index steps);
    // out[row * out_stride + c] = sum over k of in[row * in_stride + k] * taps[k][c]
    using Tile = void (*)(const float* in, Index in_stride, const TileTaps* taps, Index width,
                          float* out, Index out_stride);
    Tile tile, tile_row;
    void (*transform)(Complex<float>* points, Index size, const Complex<float>* twiddles);
    // Block b reads `size` samples from in + b * hop, and writes the last `hop` of their circular
    // convolution to out + b * hop.
    void (*convolve_blocks)(const FftPlan& plan, const float* in, float* out);
};

extern const Loops baseline_loops, avx2_loops;

}  // namespace hypnea::dsp
