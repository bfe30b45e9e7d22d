// QRS detection in the manner of Pan and Tompkins (1985): band-pass, square, smooth, threshold and
// search back. The whole night is at hand, so the threshold looks both ways instead of adapting.
#include "common.hpp"
#include "fir.hpp"

namespace hypnea::dsp {
namespace {

// Lengths are in samples.
constexpr double kRateHz = 100;
constexpr Index kRefractory = 20, kTWave = 38, kPeakReach = 6, kShapeReach = 20, kBandReach = 14;
constexpr Index kLevelBlock = 200;  // holds a beat even at 35 a minute
constexpr Index kChunk = 4096, kMargin = 32, kSurveyStride = 211;
// Shares of the power of the surrounding beats.
constexpr float kBeatShare = 0.2f, kSearchBackShare = 0.05f, kTWaveShare = 0.35f;
constexpr float kMissedInterval = 1.6f;

struct Peak {
    Index at;
    float power;
    float lean;  // from -1 for a complex that points down to 1 for one that points up
};
using Peaks = std::vector<Peak>;
using Chosen = std::vector<const Peak*>;

// A power of two that brings the steps between samples near 1, so that their squares fit a float
// whatever the units.
float unit_gain(Input ecg) {
    Mean step;
    for (Index i = 1; i < ecg.size; i += kSurveyStride) step += Mean(std::abs(ecg[i] - ecg[i - 1]));
    if (!(step.value() > 0)) return 1;
    return std::ldexp(1.0f, -std::clamp(std::ilogb(step.value()), -100, 100));
}

// The ECG from 8 to 22 Hz, where a QRS complex outweighs P and T waves and muscle noise. It is
// zero in gaps and beyond the ends. Filtering a chunk again costs less than storing the night.
class QrsBand {
  public:
    QrsBand(Input ecg, const Loops& loops)
        : ecg_(ecg), loops_(loops), chunk_(kChunk + 2 * kMargin) {
        taps_ = design_lowpass(kRateHz, 18, 26, 40);
        const std::vector<float> slow = design_lowpass(kRateHz, 4, 12, 40);
        const float gain = unit_gain(ecg);
        for (std::size_t k = 0; k < slow.size(); ++k) taps_[k] = (taps_[k] - slow[k]) * gain;
        filter_ = make_fir(taps_, loops);
        require(taps_.size() == 2 * kBandReach + 1, "The band must have 29 taps", taps_.size());
    }

    Index size() const { return ecg_.size; }

    // Points to sample `at`. From kMargin samples before it to as many after `count` can be read,
    // until the next call. `count` is at most kChunk.
    const float* view(Index at, Index count) {
        if (at < first_ || at + count > first_ + kChunk) fill(at);
        return &chunk_[kMargin + at - first_];
    }

  private:
    void fill(Index first) {
        first_ = first;
        const Index start = first - kMargin - kBandReach, count = Input(chunk_).size;
        const bool is_inside = start >= 0 && start + count + 2 * kBandReach <= size();
        if (!is_inside || !loops_.correlate29(&ecg_[start], taps_.data(), chunk_.data(), count)) {
            fill_by_runs(first);
        }
    }

    void fill_by_runs(Index first) {
        const Index from = std::max<Index>(first - kMargin, 0);
        const Index to = std::min(first + kChunk + kMargin, size());
        const Output inside(&chunk_[from - first + kMargin], to - from);
        const Index start = std::max<Index>(from - kBandReach, 0);
        const Index stop = std::min(to + kBandReach, size());
        filter_runs(*filter_, ecg_.slice(start, stop), start, 1, inside, from, loops_);
        for (Index i = loops_.find_gap(inside.data, inside.size); i < inside.size; ++i) {
            inside[i] = is_valid(inside[i]) ? inside[i] : 0;
        }
        std::fill(chunk_.data(), inside.begin(), 0.0f);
        std::fill(inside.end(), Output(chunk_).end(), 0.0f);
    }

    Input ecg_;
    const Loops& loops_;
    std::unique_ptr<Filter> filter_;
    std::vector<float> taps_, chunk_;
    Index first_ = -2 * kChunk;
};

// The samples of a complex, given a pointer to the one at its middle, `at`.
Input complex_around(const float* middle, Index at, Index size) {
    const Index before = std::min(kPeakReach, at);
    return {middle - before, before + std::min(kPeakReach + 1, size - at)};
}

// Appends the tops of a chunk that begins at `start`. Within a refractory period, the highest
// stays. No branch could predict which that is, so there is none: powers compare as their bits do.
void keep_highest(Span<int> tops, const float* power, Index start, Peaks& peaks) {
    const Index known = Span<Peak>(peaks).size;
    Index last = known ? peaks.back().at - start : -kRefractory, count = 0;
    std::int32_t highest = known ? bits_of(peaks.back().power) : 0;
    Index kept[kChunk / kRefractory + 2] = {last};
    for (const int top : tops) {
        const bool is_new = top - last >= kRefractory;
        const int takes = -(is_new | (bits_of(power[top]) > highest));
        count += is_new;
        last ^= (last ^ top) & takes;
        highest ^= (highest ^ bits_of(power[top])) & takes;
        kept[count] = last;
    }
    if (kept[0] >= 0) peaks.back() = {start + kept[0], power[kept[0]], 0};
    for (Index k = 1; k <= count; ++k) peaks.push_back({start + kept[k], power[kept[k]], 0});
}

// The peaks of smoothed power that are the highest within a refractory period.
Peaks power_peaks(QrsBand& band, const Loops& loops) {
    static constexpr float kHann[11] = {.011f, .042f, .083f, .125f, .156f, .167f,
                                        .156f, .125f, .083f, .042f, .011f};
    constexpr Index kHannReach = 5, kLead = 8;
    const Index size = kChunk + 2 * kMargin;
    std::vector<float> squares(size + kMargin + std::size(kHann)), smooth(size);
    std::vector<int> tops(kChunk);
    Peaks peaks;
    peaks.reserve(band.size() / kRefractory + 1);
    for (Index start = 0; start < band.size(); start += kChunk) {
        const float* const wave = band.view(start, kChunk);
        loops.square(wave - kMargin, size, squares.data());
        loops.correlate11(&squares[kMargin - kLead - kHannReach], kHann, smooth.data(), size);
        const float* const power = smooth.data() + kLead;
        const Index found =
            loops.find_tops(power, std::min(kChunk, band.size() - start), tops.data());
        keep_highest(Span(tops.data(), found), power, start, peaks);
        for (auto peak = peaks.rbegin(); peak != peaks.rend() && peak->at >= start; ++peak) {
            const Input complex = complex_around(wave + (peak->at - start), peak->at, band.size());
            const auto [low, high] = loops.find_range(complex.data, complex.size);
            peak->lean = high > low ? (high + low) / (high - low) : 0;
        }
    }
    return peaks;
}

// Compares a peak with the median of the highest peaks of the blocks around it.
class Levels {
  public:
    Levels(const Peaks& peaks, Index size) : level_(size / kLevelBlock + 1) {
        std::vector<float> highest(level_.size(), -kInfinity);
        for (const Peak& peak : peaks) {
            highest[peak.at / kLevelBlock] = std::max(highest[peak.at / kLevelBlock], peak.power);
        }
        moving_quantile(highest, 3, 3, 0.5, level_);
    }
    float share(const Peak& peak) const { return peak.power / level_[peak.at / kLevelBlock]; }

  private:
    std::vector<float> level_;
};

bool is_wave_of(const Peak& peak, const Peak& beat) {
    return std::abs(peak.at - beat.at) < kTWave && peak.power < kTWaveShare * beat.power;
}

Chosen strong_peaks(const Peaks& peaks, const Levels& levels) {
    Chosen beats;
    beats.reserve(peaks.size());
    for (const Peak& peak : peaks) {
        if (!(levels.share(peak) >= kBeatShare)) continue;
        if (!beats.empty() && is_wave_of(*beats.back(), peak)) beats.pop_back();
        if (beats.empty() || !is_wave_of(peak, *beats.back())) beats.push_back(&peak);
    }
    return beats;
}

// Adds the best weak peak from the middle of each interval that is long for its neighbourhood.
Chosen search_back(const Chosen& beats, const Peaks& peaks, const Levels& levels) {
    if (beats.size() < 2) return beats;
    std::vector<float> intervals(beats.size() - 1), usual(intervals.size());
    for (std::size_t i = 0; i < intervals.size(); ++i) {
        intervals[i] = static_cast<float>(beats[i + 1]->at - beats[i]->at);
    }
    moving_quantile(intervals, 8, 8, 0.5, usual);
    Chosen all{beats[0]};
    all.reserve(peaks.size());
    auto peak = peaks.begin();
    for (std::size_t i = 0; i < intervals.size(); ++i) {
        if (intervals[i] > kMissedInterval * usual[i]) {
            const auto clearance = static_cast<Index>(0.65f * usual[i]);
            const Peak* best = nullptr;
            float best_share = kSearchBackShare;
            for (; peak->at < beats[i + 1]->at - clearance; ++peak) {
                if (peak->at > beats[i]->at + clearance && levels.share(*peak) > best_share) {
                    best = &*peak;
                    best_share = levels.share(*peak);
                }
            }
            if (best) all.push_back(best);
        }
        all.push_back(beats[i + 1]);
    }
    return all;
}

// 1 if most complexes point up, else -1.
float polarity(const Chosen& beats) {
    double votes = 0;
    for (const Peak* beat : beats) votes += beat->lean;
    return votes < 0 ? -1 : 1;
}

// The first of the samples that reach furthest in the direction of `sign`.
const float* find_tip(Input complex, float sign, const Loops& loops) {
    const Range range = loops.find_range(complex.data, complex.size);
    const std::int32_t tip = bits_of(sign > 0 ? range.high : range.low);
    unsigned matches = 0;  // Bits, because no branch could predict where the tip is.
    for (Index i = 0; i < complex.size; ++i) matches |= unsigned{bits_of(complex[i]) == tip} << i;
    return &complex[matches ? lowest_bit(matches) : 0];
}

// From a peak to the vertex of the parabola through it and its neighbours, in samples.
double vertex_shift(const float* tip) {
    const double left = tip[-1], right = tip[1];
    const double shift = (left - right) / (2 * (left - 2 * *tip + right));
    return std::abs(shift) <= 0.5 ? shift : 0;
}

// The band around an R peak.
struct Shape {
    float samples[2 * kShapeReach];
    double energy;

    void take(const float* tip, const Loops& loops) {
        std::memcpy(samples, tip - kShapeReach, sizeof samples);
        energy = loops.dot(tip - kShapeReach, tip - kShapeReach, std::size(samples));
    }
    double correlate(const Shape& other, const Loops& loops) const {
        const double scale = std::sqrt(energy * other.energy);
        return scale > 0 ? loops.dot(samples, other.samples, std::size(samples)) / scale : 0;
    }
};

double noise_between(QrsBand& band, const Peak& earlier, const Peak& later, const Loops& loops) {
    const Index third = (later.at - earlier.at) / 3;
    double energy = 0;
    for (Index done = 0; done < third; done += kChunk) {
        const Index count = std::min(kChunk, third - done);
        const float* const middle = band.view(earlier.at + third + done, count);
        energy += loops.dot(middle, middle, count);
    }
    return energy / (static_cast<double>(third) * std::min(earlier.power, later.power));
}

}  // namespace

std::vector<Beat> find_beats(Input ecg, const Loops& loops) {
    static_assert(kPeakReach + kShapeReach <= kMargin && (kChunk + 2 * kMargin) % kCorrelated == 0);
    QrsBand band(ecg, loops);
    const Peaks peaks = power_peaks(band, loops);
    const Levels levels(peaks, ecg.size);
    const Chosen chosen = search_back(strong_peaks(peaks, levels), peaks, levels);

    const float sign = polarity(chosen);
    std::vector<Beat> beats;
    beats.reserve(chosen.size());
    Shape shapes[2];
    for (std::size_t i = 0; i < chosen.size(); ++i) {
        const Peak& peak = *chosen[i];
        const double noise = i ? noise_between(band, *chosen[i - 1], peak, loops) : kGap;
        const float* const middle = band.view(peak.at, 1);
        const float* const tip = find_tip(complex_around(middle, peak.at, ecg.size), sign, loops);
        const Index at = peak.at + (tip - middle);
        const double shift = at > 0 && at < ecg.size - 1 ? vertex_shift(tip) : 0;
        shapes[i % 2].take(tip, loops);
        beats.push_back({(static_cast<double>(at) + shift) / kRateHz,
                         i ? shapes[0].correlate(shapes[1], loops) : kGap, noise});
    }
    return beats;
}

}  // namespace hypnea::dsp
