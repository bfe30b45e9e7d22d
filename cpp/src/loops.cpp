// Compiled once for each instruction set. Call no inline function of the standard library here:
// the linker could keep its AVX2 copy for the whole program.
#include "loops.hpp"

#include <cstring>

#include "fft_loops.hpp"
#include "vector.hpp"
#include "window_loops.hpp"

namespace hypnea::dsp {
namespace {

#if defined(__BYTE_ORDER__)
static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "read16 takes samples as they lie");
#endif

float to_physical(int digital, Scale scale) {
    return static_cast<float>(digital - scale.zero) * scale.gain + scale.offset;
}

int read16(const std::uint8_t* sample) {
    std::int16_t digital;
    std::memcpy(&digital, sample, sizeof digital);
    return digital;
}

int read24(const std::uint8_t* sample) {
    return static_cast<std::int8_t>(sample[2]) * 65536 + sample[1] * 256 + sample[0];
}

template <Index Bytes, int (*Read)(const std::uint8_t*)>
void decode(const std::uint8_t* __restrict bytes, Index records, Index record_bytes, Index samples,
            Scale scale, float* __restrict out) {
    if (samples == 1) {  // An oximeter's, for which setting up the inner loop would take longest.
        for (Index i = 0; i < records; ++i)
            out[i] = to_physical(Read(bytes + i * record_bytes), scale);
        return;
    }
    for (Index record = 0; record < records; ++record) {
        for (Index i = 0; i < samples; ++i) {
            out[record * samples + i] =
                to_physical(Read(bytes + record * record_bytes + Bytes * i), scale);
        }
    }
}

Index find_gap(const float* values, Index count) {
    constexpr Index kBlock = 16 * kLanes;
    Index i = 0;
    for (; i + kBlock <= count; i += kBlock) {
        Vector even{}, odd{};
        for (Index k = i; k < i + kBlock; k += 2 * kLanes) {
            even = add_gaps(even, load(values + k));
            odd = add_gaps(odd, load(values + k + kLanes));
        }
        if (sum_lanes(even + odd) != 0) break;
    }
    while (i < count && values[i] * 0.0f == 0) ++i;
    return i;
}

float dot(const float* a, const float* b, Index count) {
    Vector even{}, odd{};
    Index i = 0;
    for (; i + 2 * kLanes <= count; i += 2 * kLanes) {
        even = multiply_add(load(a + i), load(b + i), even);
        odd = multiply_add(load(a + i + kLanes), load(b + i + kLanes), odd);
    }
    if (i + kLanes <= count) {
        even = multiply_add(load(a + i), load(b + i), even);
        i += kLanes;
    }
    if (count >= kLanes) {  // The last vector, less what it shares with the one before it.
        const Index last = count - kLanes;
        const Vector products = load(a + last) * load(b + last);
        const Vector shared = splat(static_cast<float>(i - last));
        return sum_lanes(even + odd + if_less(lane_numbers(), shared, Vector{}, products));
    }
    float sum = 0;
    for (; i < count; ++i) sum += a[i] * b[i];
    return sum;
}

Range find_range(const float* values, Index count) {
    if (count < kLanes) {
        float low = values[0], high = low, gap = 0;
        for (Index i = 0; i < count; ++i) {
            low = smaller(low, values[i]);
            high = larger(high, values[i]);
            gap += values[i] * 0.0f;
        }
        return {low + gap, high + gap};
    }
    // The last vector may overlap the one before it.
    Vector low = load(values + count - kLanes), high = low, gap = low * 0.0f;
    for (Index i = 0; i < count - kLanes; i += kLanes) {
        const Vector next = load(values + i);
        low = smaller(low, next);
        high = larger(high, next);
        gap = add_gaps(gap, next);
    }
    const float any_gap = sum_lanes(gap);
    return {fold_lanes(low, [](Vector a, Vector b) { return smaller(a, b); }) + any_gap,
            fold_lanes(high, [](Vector a, Vector b) { return larger(a, b); }) + any_gap};
}

Index find_tops(const float* values, Index count, int* tops) {
    constexpr Index kBits = 64;
    Index found = 0;
    for (Index first = 0; first < count; first += kBits) {
        const Index size = smaller(kBits, count - first);
        std::uint64_t bits = 0;
        for (Index i = 0; i < size; i += kLanes) {
            const float* const at = values + first + i;
            bits |= top_bits(load(at - 1), load(at), load(at + 1)) << i;
        }
        for (bits &= ~std::uint64_t{0} >> (kBits - size); bits; bits &= bits - 1) {
            tops[found++] = static_cast<int>(first) + lowest_bit(bits);
        }
    }
    return found;
}

// Adds the taps that lie whole vectors after the first, so that each load serves several sums.
template <Index Groups, Index Sums>
void add_phase(const float* in, const float* taps, Vector (&sums)[Sums]) {
    HYPNEA_UNROLL(16)
    for (Index at = 0; at < Sums + Groups - 1; ++at) {
        const Vector samples = load(in + at * kLanes);
        HYPNEA_UNROLL(8)
        for (Index group = 0; group < Groups; ++group) {
            if (at < group || at - group >= Sums) continue;
            sums[at - group] = multiply_add(samples, splat(taps[group * kLanes]), sums[at - group]);
        }
    }
}

template <Index Taps>
bool correlate(const float* in, const float* taps, float* out, Index count) {
    constexpr Index kSums = 8;
    Vector gap{};
    for (Index i = 0; i < count; i += kSums * kLanes) {
        Vector sums[kSums] = {};
        HYPNEA_UNROLL(1)
        for (Index phase = 0; phase < Taps % kLanes; ++phase) {
            add_phase<Taps / kLanes + 1>(in + i + phase, taps + phase, sums);
        }
        HYPNEA_UNROLL(1)
        for (Index phase = Taps % kLanes; phase < kLanes; ++phase) {
            add_phase<Taps / kLanes>(in + i + phase, taps + phase, sums);
        }
        HYPNEA_UNROLL(8)
        for (Index k = 0; k < kSums; k += 2) {
            store(sums[k], out + i + k * kLanes);
            store(sums[k + 1], out + i + (k + 1) * kLanes);
            gap = add_gaps(gap, sums[k] + sums[k + 1]);
        }
    }
    return sum_lanes(gap) == 0;
}

void take_larger(const float* near, const float* far, Index count, float* __restrict out) {
    for (Index i = 0; i < count; ++i) out[i] = larger(near[i], far[i]);
}

void subtract(const float* values, const float* baseline, Index count, float* __restrict out) {
    for (Index i = 0; i < count; ++i) out[i] = values[i] - baseline[i] + values[i] * 0.0f;
}

void divide_by_ramps(float* values, Index block, Index count, const float* levels) {
    const Index tail = block - kLanes;
    for (Index j = 0; j < count; ++j, values += block) {
        const float level = levels[j], slope = (levels[j + 1] - level) / static_cast<float>(block);
        if (tail < 0) {
            for (Index k = 0; k < block; ++k) values[k] /= level + slope * static_cast<float>(k);
            continue;
        }
        const auto divided = [&](Index k) {
            const Vector places = lane_numbers() + splat(static_cast<float>(k));
            return load(values + k) / multiply_add(places, splat(slope), splat(level));
        };
        const Vector last = divided(tail);  // It may overlap the one before it.
        for (Index k = 0; k < tail; k += kLanes) store(divided(k), values + k);
        store(last, values + tail);
    }
}

void square(const float* __restrict values, Index count, float* __restrict out) {
    for (Index i = 0; i < count; ++i) out[i] = values[i] * values[i];
}

// Six rows of two vectors keep twelve sums in registers, enough to fill both FMA units.
template <Index Rows>
void tile(const float* in, Index in_stride, const TileTaps* taps, Index width, float* out,
          Index out_stride) {
    for (Index column = 0; column < kTileColumns; column += 2 * kLanes) {
        Vector left[Rows] = {}, right[Rows] = {};
        for (Index k = 0; k < width; ++k) {
            const Vector left_taps = load(taps[k].columns + column);
            const Vector right_taps = load(taps[k].columns + column + kLanes);
            HYPNEA_UNROLL(8)
            for (Index row = 0; row < Rows; ++row) {
                const Vector sample = splat(in[row * in_stride + k]);
                left[row] = multiply_add(left_taps, sample, left[row]);
                right[row] = multiply_add(right_taps, sample, right[row]);
            }
        }
        HYPNEA_UNROLL(8)
        for (Index row = 0; row < Rows; ++row) {
            store(left[row], out + row * out_stride + column);
            store(right[row], out + row * out_stride + column + kLanes);
        }
    }
}

}  // namespace

const Loops HYPNEA_LOOPS = {
    kName,           decode<2, read16>, decode<3, read24>, find_gap,        dot,
    find_range,      find_ranges,       find_tops,         correlate<11>,   correlate<29>,
    square,          take_larger,       subtract,          divide_by_ramps, gather_windows,
    scatter_windows, average_windows,   replace_sorted,    slide_quantile,  tile<kTileRows>,
    tile<1>,         transform,         convolve_blocks};

}  // namespace hypnea::dsp
