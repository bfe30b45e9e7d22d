// FIR filtering and changes of rate.
#include "common.hpp"
#include "fir.hpp"
#include "kaiser.hpp"
#include "polyphase.hpp"

namespace hypnea::dsp {
namespace {

constexpr double kMaxDecimation = 256;
// Kaiser's formula promises more than a filter of few taps gives.
constexpr double kShortFilterMarginDb = 10;
constexpr double kDefaultPassShare = 0.8;

std::unique_ptr<Filter> make_stage(double step, const KaiserLowpass& lowpass) {
    return make_polyphase(step, lowpass.reach(),
                          [&](double fraction) { return lowpass.taps(fraction); });
}

// The band's sharp edge is the costly part. Besides cutting it while changing the rate, there are
// two ways to leave the change of rate to a short filter. This picks the cheapest of the three.
std::unique_ptr<Filter> plan_resampling(double rate_hz, double step, double pass_hz, double stop_hz,
                                        double attenuation_db, const Loops& loops) {
    const auto sharp = [&](double factor) {
        return KaiserLowpass(rate_hz / factor, pass_hz, stop_hz, attenuation_db);
    };
    // Stops only what sampling at rate_hz / factor would mirror into the band.
    const auto gentle = [&](double factor) {
        return KaiserLowpass(rate_hz, stop_hz, rate_hz / factor - stop_hz,
                             std::min(attenuation_db + kShortFilterMarginDb, 150.0));
    };
    const double most_decimation = std::min(rate_hz / (2.4 * stop_hz), kMaxDecimation);

    // Decimate by a whole factor, and cut the edge at that lower rate.
    double best = 1, lowest_cost = polyphase_cost(step, sharp(1).reach());
    for (double factor = 2; factor <= most_decimation; ++factor) {
        const double cost = polyphase_cost(factor, gentle(factor).reach()) +
                            polyphase_cost(step / factor, sharp(factor).reach()) / factor;
        if (cost < lowest_cost) {
            best = factor;
            lowest_cost = cost;
        }
    }
    // Cut the edge by FFT at the old rate, and interpolate.
    if (most_decimation >= 1 &&
        fir_cost(2 * sharp(1).reach() + 1) + polyphase_cost(step, gentle(1).reach()) <
            lowest_cost) {
        return make_cascade(make_fir(sharp(1).taps(0), loops), 1, make_stage(step, gentle(1)),
                            step);
    }
    if (best == 1) return make_stage(step, sharp(1));
    return make_cascade(make_stage(best, gentle(best)), static_cast<Index>(best),
                        make_stage(step / best, sharp(best)), step / best);
}

// Null where the samples only need copying.
std::unique_ptr<Filter> make_resampler(double rate_hz, double new_rate_hz, const Band& band,
                                       const Loops& loops) {
    if (rate_hz == new_rate_hz && !band.pass_hz && !band.stop_hz) return nullptr;
    const double nyquist_hz = std::min(rate_hz, new_rate_hz) / 2, step = rate_hz / new_rate_hz;
    const double stop_hz = std::min(band.stop_hz.value_or(nyquist_hz), nyquist_hz);
    double pass_hz = band.pass_hz.value_or(kDefaultPassShare * stop_hz);
    if (band.stop_hz > nyquist_hz || (!band.stop_hz && pass_hz >= nyquist_hz)) {
        pass_hz = std::min(pass_hz, kDefaultPassShare * nyquist_hz);
    }
    return plan_resampling(rate_hz, step, pass_hz, stop_hz, band.attenuation_db, loops);
}

}  // namespace

void fir(Input values, Input taps, Output out, const Loops& loops) {
    require(taps.size % 2 == 1, "The number of taps must be odd", taps.size);
    for (float tap : taps) require(is_valid(tap), "Every tap must be finite", tap);
    require_size(out, values.size);
    filter_runs(*make_fir(taps, loops), values, 0, 1, out, 0, loops);
}

Index resampled_size(Index size, double rate_hz, double new_rate_hz) {
    require_rate(rate_hz);
    require_rate(new_rate_hz);
    // Halves go to the even neighbour, as in Python's round.
    const double count = std::nearbyint(static_cast<double>(size) * new_rate_hz / rate_hz);
    require(count >= 0 && count <= 1e10, "A result must have at most 1e10 samples", count);
    return static_cast<Index>(count);
}

void resample(Input values, double rate_hz, double new_rate_hz, const Band& band, Output out,
              const Loops& loops) {
    require_size(out, resampled_size(values.size, rate_hz, new_rate_hz));
    const auto filter = make_resampler(rate_hz, new_rate_hz, band, loops);
    if (!filter) return copy_segment(values, 0, kGap, out);
    filter_runs(*filter, values, 0, rate_hz / new_rate_hz, out, 0, loops);
}

Resampler::Resampler(Index size, double rate_hz, double new_rate_hz, const Band& band,
                     const Loops& loops)
    : size_(size),
      out_size_(resampled_size(size, rate_hz, new_rate_hz)),
      step_(rate_hz / new_rate_hz),
      loops_(loops),
      filter_(make_resampler(rate_hz, new_rate_hz, band, loops)) {}

Resampler::~Resampler() = default;

void Resampler::add(Input piece, Output out) {
    require_size(out, out_size_);
    const Index arrived = held_from_ + Input(held_).size + piece.size;
    require(arrived <= size_, "The pieces must not outgrow the signal", arrived);
    held_.insert(held_.end(), piece.begin(), piece.end());

    const Index reach = filter_ ? filter_->reach() + 1 : 0;
    Index ready = out.size;
    if (arrived < size_) {
        ready = std::min(floor_index(static_cast<double>(arrived - reach) / step_), out.size);
        if (filter_) ready -= ready % filter_->block();
    }
    if (ready <= written_) return;
    if (filter_) {
        filter_runs(*filter_, held_, held_from_, step_, out.slice(written_, ready), written_,
                    loops_);
    } else {
        copy_segment(held_, 0, kGap, out.slice(written_, ready));
    }
    written_ = ready;
    const Index needed_from =
        std::clamp(floor_index(static_cast<double>(ready) * step_) - reach, held_from_, arrived);
    held_.erase(held_.begin(), held_.begin() + (needed_from - held_from_));
    held_from_ = needed_from;
}

void stretch(Input values, double factor, Output out) {
    require(factor >= 1e-6 && factor <= 1e10, "A factor must be from 1e-6 to 1e10", factor);
    require(values.size > 0 || out.size == 0, "Stretching needs at least one sample", values.size);
    const double share = 1 / factor;
    Index i = 0;
    for (Index j = 0; j < values.size && i < out.size; ++j) {
        // Up to the centre of input j, from that of the one before it.
        const double centre = (static_cast<double>(j) + 0.5) * factor - 0.5, value = values[j];
        const double slope = j ? (value - values[j - 1]) * share : 0;
        const Index stop = std::min(out.size, static_cast<Index>(std::floor(centre)) + 1);
        while (i < stop) {  // Counted in 32 bits, which every instruction set can convert.
            const int count = static_cast<int>(std::min<Index>(stop - i, 1 << 20));
            const double first = static_cast<double>(i) - centre;
            float* const to = out.data + i;
            for (int k = 0; k < count; ++k) to[k] = static_cast<float>(value + slope * (first + k));
            i += count;
        }
    }
    for (; i < out.size; ++i) out[i] = values[values.size - 1];
}

void multiply(Input left, Input right, Index width, Output out, const Loops& loops) {
    require(width > 0 && left.size % width == 0 && right.size % width == 0,
            "Both matrices must be whole multiples of the width that they share", width);
    const Index rows = left.size / width, columns = right.size / width;
    require_size(out, rows * columns);
    std::vector<TileTaps> taps(width);
    float tile[kTileRows * kTileColumns];
    for (Index column = 0; column < columns; column += kTileColumns) {
        const Index count = std::min(kTileColumns, columns - column);
        for (Index k = 0; k < width; ++k) {
            std::copy_n(right.data + k * columns + column, count, taps[k].columns);
        }
        for (Index row = 0, height = 0; row < rows; row += height) {
            height = rows - row >= kTileRows ? kTileRows : 1;
            const auto run = height == 1 ? loops.tile_row : loops.tile;
            run(left.data + row * width, width, taps.data(), width, tile, kTileColumns);
            for (Index k = 0; k < height; ++k) {
                std::copy_n(tile + k * kTileColumns, count,
                            out.data + (row + k) * columns + column);
            }
        }
    }
}

void bin_mean(Input values, double rate_hz, double new_rate_hz, Output out) {
    require_size(out, resampled_size(values.size, rate_hz, new_rate_hz));
    if (rate_hz == new_rate_hz) return copy_segment(values, 0, kGap, out);
    const double step = rate_hz / new_rate_hz;
    // Mean is the quicker for a long bin.
    const bool is_short = step < Mean::kBlock && step == std::floor(step);
    const Index block = is_short ? static_cast<Index>(step) : 0;
    for (Index j = 0; j < out.size; ++j) {
        if (block > 0 && (j + 1) * block <= values.size) {  // Nearly every bin is free of gaps.
            const float* const first = values.data + j * block;
            const double sum = std::accumulate(first, first + block, 0.0);
            out[j] = static_cast<float>(sum / step);
            if (std::isfinite(sum)) continue;
        }
        const double from = static_cast<double>(j) * step;
        const Index start =
            std::min(step < 1 ? floor_index(from) : ceil_index(from), values.size - 1);
        const Index stop =
            step < 1 ? start + 1 : std::clamp(ceil_index(from + step), start + 1, values.size);
        const Mean mean(values.slice(start, stop));
        out[j] = 2 * mean.count >= stop - start ? static_cast<float>(mean.value()) : kGap;
    }
}

}  // namespace hypnea::dsp
