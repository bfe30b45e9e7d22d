// Sliding windows, one in each lane of a vector. Only for loops.cpp.
//
// A window's steps depend on each other, so it is different parts of a signal that go side by side.
#pragma once

#include <cmath>

#include "vector.hpp"

namespace hypnea::dsp {
namespace {

// Calls move(lane, i) to cover `count` samples, four at a time. The last four may overlap.
template <class Move>
void for_each_quad(Index count, Move move) {
    for (Index lane = 0; lane < kWindows; lane += kLanes) {
        for (Index i = 0; i < count; i += 4) move(lane, smaller(i, count - 4));
    }
}

// Puts four samples of each of kLanes runs, `stride` apart, in that run's lane of the four rows.
void load_across(const float* in, Index stride, Vector (&rows)[4]) {
    for (Index k = 0; k < 4; ++k) rows[k] = load_quads(in + k * stride, 4 * stride);
    transpose_quads(rows[0], rows[1], rows[2], rows[3]);
}

void gather_windows(const float* in, Index stride, Index count, Windows* out) {
    for_each_quad(count, [=](Index lane, Index i) {
        Vector rows[4];
        load_across(in + lane * stride + i, stride, rows);
        for (Index k = 0; k < 4; ++k) store(rows[k], out[i + k].lanes + lane);
    });
}

void scatter_windows(const Windows* in, Index count, float* out, Index stride) {
    for_each_quad(count, [=](Index lane, Index i) {
        Vector rows[4];
        for (Index k = 0; k < 4; ++k) rows[k] = load(in[i + k].lanes + lane);
        transpose_quads(rows[0], rows[1], rows[2], rows[3]);
        for (Index k = 0; k < 4; ++k)
            store_quads(rows[k], out + (lane + k) * stride + i, 4 * stride);
    });
}

void find_ranges(const float* in, Index block, Index count, float* lows, float* highs) {
    for (Index first = 0; first < count; first += kLanes, in += kLanes * block) {
        Vector low = splat(HUGE_VALF), high = splat(-HUGE_VALF), gap{};
        for (Index i = 0; i < block; i += 4) {
            Vector rows[4];
            load_across(in + smaller(i, block - 4), block, rows);
            for (const Vector& row : rows) {
                low = smaller(low, row);
                high = larger(high, row);
                gap = add_gaps(gap, row);
            }
        }
        store(low + gap, lows + first);
        store(high + gap, highs + first);
    }
}

// The method is that of sum_windows in moving.cpp.
void average_windows(Windows* values, Index count, Index width, WindowSums* suffixes) {
    constexpr Index kHalf = kLanes / 2, kParts = kWindows / kHalf;
    const double share = 1 / static_cast<double>(width);
    for (Windows* block = values; block < values + count; block += width) {
        Wide suffix[kParts] = {}, prefix[kParts] = {};
        for (Index j = width - 1; j >= 0; --j) {
            for (Index part = 0; part < kParts; ++part) {
                suffix[part] = suffix[part] + load_wide(block[j].lanes + part * kHalf);
                store_wide(suffix[part], suffixes[j].lanes + part * kHalf);
            }
        }
        for (Index j = 0; j < width; ++j) {
            for (Index part = 0; part < kParts; ++part) {
                const Wide sum = load_wide(suffixes[j].lanes + part * kHalf);
                store_wide((sum + prefix[part]) * share, block[j].lanes + part * kHalf);
                prefix[part] = prefix[part] + load_wide(block[width + j].lanes + part * kHalf);
            }
        }
    }
}

// Touching every value costs less than the mispredicted branches of a search and a move.
void replace_sorted(Windows* sorted, Index count, const Windows& leaving, const Windows& entering) {
    for (Index lane = 0; lane < kWindows; lane += kLanes) {
        const Vector old = load(leaving.lanes + lane), fresh = load(entering.lanes + lane);
        Vector below = splat(-HUGE_VALF), here = load(sorted[0].lanes + lane);
        for (Windows* four = sorted; four < sorted + count; four += 4) {
            for (Index i = 0; i < 4; ++i) {
                const Vector above = load(four[i + 1].lanes + lane);
                const Vector kept = if_less(here, old, here, above);
                store(larger(below, smaller(fresh, kept)), four[i].lanes + lane);
                below = kept;
                here = above;
            }
        }
    }
}

void slide_quantile(Windows* sorted, Index width, double rank, Windows* leaving,
                    const Windows* entering, Index steps) {
    const auto below = static_cast<Index>(rank), above = smaller(below + 1, width - 1);
    const double fraction = rank - static_cast<double>(below);
    for (Index step = 0; step < steps; ++step) {
        const Windows old = leaving[step];
        for (Index lane = 0; lane < kWindows; lane += kLanes / 2) {
            const Wide low = load_wide(sorted[below].lanes + lane);
            const Wide high = load_wide(sorted[above].lanes + lane);
            store_wide(low + (high - low) * fraction, leaving[step].lanes + lane);
        }
        replace_sorted(sorted, width, old, entering[step]);
    }
}

}  // namespace
}  // namespace hypnea::dsp
