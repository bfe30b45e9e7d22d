// Argument checks and gap handling that the kernels share.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstring>
#include <limits>
#include <numeric>
#include <stdexcept>

#include "loops.hpp"

namespace hypnea::dsp {

constexpr float kGap = std::numeric_limits<float>::quiet_NaN();
constexpr float kInfinity = std::numeric_limits<float>::infinity();
constexpr double kPi = 3.14159265358979323846;

inline bool is_valid(float value) { return std::isfinite(value); }

// Floats that are not negative sort as these do.
inline std::int32_t bits_of(float value) {
    std::int32_t bits;
    std::memcpy(&bits, &value, sizeof bits);
    return bits;
}

// Throws "<rule>, not <value>." unless the rule holds.
template <class Number>
void require(bool holds, const char* rule, Number value) {
    if (holds) return;
    char message[200];
    std::snprintf(message, sizeof message, "%s, not %.10g.", rule, static_cast<double>(value));
    throw std::invalid_argument(message);
}

inline void require_rate(double rate_hz) {
    require(rate_hz >= 1e-6 && rate_hz <= 1e6, "A rate must be from 1e-6 to 1e6 Hz", rate_hz);
}

inline void require_size(Output out, Index size) {
    require(out.size == size, "The output must have the size of the result", out.size);
}

// Positions come from products of rates, so one meant to be whole can be a rounding error off.
inline Index floor_index(double position) {
    return static_cast<Index>(std::floor(position + 1e-6));
}
inline Index ceil_index(double position) { return -floor_index(-position); }

// Calls visit(start, stop) for each run of valid samples.
template <class Visit>
void for_each_run(Input values, const Loops& loops, Visit visit) {
    for (Index start = 0; start < values.size;) {
        const Index stop = start + loops.find_gap(values.data + start, values.size - start);
        if (stop > start) visit(start, stop);
        start = stop;
        while (start < values.size && !is_valid(values[start])) ++start;
    }
}

// Returns scratch.size samples of `run` from `start`, holding its end values beyond its ends.
inline const float* extended(Input run, Index start, Output scratch) {
    if (start >= 0 && start + scratch.size <= run.size) return run.data + start;
    const Index head = std::clamp<Index>(-start, 0, scratch.size);
    const Index tail = std::clamp<Index>(run.size - start, head, scratch.size);
    std::fill(scratch.data, scratch.data + head, run[0]);
    if (tail > head) std::copy_n(run.data + (start + head), tail - head, scratch.data + head);
    std::fill(scratch.data + tail, scratch.end(), run[run.size - 1]);
    return scratch.data;
}

// The mean of the valid samples that were added.
struct Mean {
    static constexpr Index kBlock = 256;
    double sum = 0;
    Index count = 0;

    Mean() = default;
    explicit Mean(float value) : sum(is_valid(value) ? value : 0), count(is_valid(value)) {}
    explicit Mean(Input values) {
        // Independent sums can be vectorised; nearly every block is free of gaps.
        constexpr Index kSums = 8;
        Index i = 0;
        for (; i + kBlock <= values.size; i += kBlock) {
            double sums[kSums] = {};
            for (Index k = i; k < i + kBlock; k += kSums) {
                for (Index lane = 0; lane < kSums; ++lane) sums[lane] += values[k + lane];
            }
            const double block = std::accumulate(sums, sums + kSums, 0.0);
            if (std::isfinite(block)) {
                sum += block;
                count += kBlock;
            } else {
                for (Index k = i; k < i + kBlock; ++k) *this += Mean(values[k]);
            }
        }
        for (; i < values.size; ++i) *this += Mean(values[i]);
    }
    Mean& operator+=(const Mean& other) {
        sum += other.sum;
        count += other.count;
        return *this;
    }
    double value() const { return count ? sum / static_cast<double>(count) : kGap; }
};

}  // namespace hypnea::dsp
