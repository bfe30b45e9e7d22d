// Pulses in a photoplethysmogram. Each is found by its upstroke, whose slope outlasts clipping and
// a wandering baseline. Every threshold is relative to the neighbours, so the gain may change.
#include "common.hpp"

namespace hypnea::dsp {
namespace {

constexpr double kRateHz = 50;
// Lengths are in samples.
constexpr Index kBlock = 100;  // holds a pulse even at 30 a minute
constexpr double kRefractory = 11, kDicroticReach = 25, kLongestInterval = 125;
constexpr Index kShortestRise = 4;                  // anything quicker is ripple
constexpr Index kLevelReach = 2, kRhythmReach = 7;  // in blocks, and in pulses
// Shares of the slope of the surrounding pulses, and of the pulse before.
constexpr float kPulseShare = 0.3f, kSearchBackShare = 0.06f, kDicroticShare = 0.5f;
// Shares of the usual interval.
constexpr double kEarliest = 0.6, kMissed = 1.55, kSplit = 1.3;

struct Upstroke {
    double at;  // where it is steepest
    float slope;
    float rise;
    float level = 0;  // the slope of the surrounding pulses
};
using Upstrokes = std::vector<Upstroke>;
using Chosen = std::vector<const Upstroke*>;

template <class T>
T median(std::vector<T>& values) {
    std::nth_element(values.begin(), values.begin() + values.size() / 2, values.end());
    return values[values.size() / 2];
}

// The wave's slope, which is zero beside a gap and beyond the ends.
struct Slope {
    Input wave;
    float sign = 1;

    float operator[](Index i) const {
        if (i < 1 || i + 1 >= wave.size) return 0;
        const float step = sign * (wave[i + 1] - wave[i - 1]);
        return is_valid(step) ? step : 0;
    }
};

// Turns the slope so that pulses rise faster than they fall, and returns each block's steepest.
std::vector<float> turn_upright(Slope& slope) {
    std::vector<float> rises, falls;
    double lean = 0;
    for (Index start = 0; start < slope.wave.size; start += kBlock) {
        float rise = 0, fall = 0;
        for (Index i = start; i < start + kBlock; ++i) {
            rise = std::max(rise, slope[i]);
            fall = std::max(fall, -slope[i]);
        }
        if (rise > 0 || fall > 0) lean += (double{rise} - fall) / (double{rise} + fall);
        rises.push_back(rise);
        falls.push_back(fall);
    }
    slope.sign = lean < 0 ? -1 : 1;
    return lean < 0 ? falls : rises;
}

// Each stretch in which the wave rises. Within a refractory period, the steepest stays.
Upstrokes find_upstrokes(const Slope& slope) {
    Upstrokes found;
    for (Index i = 0; i < slope.wave.size; ++i) {
        const Index foot = i;
        Index top = i;
        float rise = 0, steepest = 0;
        for (float step; (step = slope[i]) > 0; ++i) {
            rise += step / 2;
            if (step > steepest) steepest = step, top = i;
        }
        if (i - foot < kShortestRise) continue;
        const double left = slope[top - 1], right = slope[top + 1];
        const double shift = (left - right) / (2 * (left - 2.0 * steepest + right));
        const Upstroke one{static_cast<double>(top) + (std::abs(shift) <= 0.5 ? shift : 0),
                           steepest, rise};
        if (found.empty() || one.at - found.back().at >= kRefractory) {
            found.push_back(one);
        } else if (one.slope > found.back().slope) {
            found.back() = one;
        }
    }
    return found;
}

void add_levels(Upstrokes& upstrokes, Input steepest) {
    std::vector<float> levels, nearby;
    for (Index block = 0; block < steepest.size; ++block) {
        const Input around = steepest.slice(std::max<Index>(block - kLevelReach, 0),
                                            std::min(block + kLevelReach + 1, steepest.size));
        nearby.assign(around.begin(), around.end());
        levels.push_back(median(nearby));
    }
    for (Upstroke& one : upstrokes) one.level = levels[static_cast<Index>(one.at) / kBlock];
}

// A weak upstroke soon after a strong one is that pulse's reflection.
Chosen choose_strong(const Upstrokes& upstrokes) {
    Chosen chosen;
    for (const Upstroke& one : upstrokes) {
        const bool is_dicrotic = !chosen.empty() && one.at - chosen.back()->at < kDicroticReach &&
                                 one.slope < kDicroticShare * chosen.back()->slope;
        if (one.slope > kPulseShare * one.level && !is_dicrotic) chosen.push_back(&one);
    }
    return chosen;
}

// For each pulse, the median interval between those around it. There must be two or more.
std::vector<double> usual_intervals(const Chosen& chosen) {
    const Index count = static_cast<Index>(chosen.size());
    std::vector<double> usual, nearby;
    for (Index k = 0; k < count; ++k) {
        nearby.clear();
        const Index last = std::min(k + kRhythmReach, count - 1);
        for (Index i = std::max<Index>(k - kRhythmReach, 0); i < last; ++i) {
            nearby.push_back(chosen[i + 1]->at - chosen[i]->at);
        }
        usual.push_back(median(nearby));
    }
    return usual;
}

// Drops each upstroke that splits a usual interval in two, and looks again in each long one.
Chosen follow_rhythm(const Chosen& chosen) {
    if (chosen.size() < 2) return chosen;
    const std::vector<double> usual = usual_intervals(chosen);
    Chosen kept{chosen[0]};
    for (std::size_t k = 1; k < chosen.size(); ++k) {
        const Upstroke *const one = chosen[k], *const next = chosen[k + (k + 1 < chosen.size())];
        if (next != one && next->at - kept.back()->at < kSplit * usual[k] &&
            one->slope < std::max(next->slope, kept.back()->slope)) {
            continue;
        }
        while (one->at - kept.back()->at > kMissed * usual[k]) {
            const double first = kept.back()->at + kEarliest * usual[k];
            const double last = std::min(first + usual[k], one->at - kEarliest * usual[k]);
            const Upstroke* best = nullptr;
            for (const Upstroke* weak = kept.back() + 1; weak->at < last; ++weak) {
                const bool fits = weak->at > first && weak->slope > kSearchBackShare * weak->level;
                if (fits && (!best || weak->slope > best->slope)) best = weak;
            }
            if (!best) break;
            kept.push_back(best);
        }
        kept.push_back(one);
    }
    return kept;
}

// The correlation of two pulses' slopes, over the length of the interval between them.
double likeness(const Slope& slope, const Upstroke& earlier, const Upstroke& later) {
    const double interval = later.at - earlier.at;
    if (interval > kLongestInterval) return kGap;
    const Index first = std::lround(earlier.at - interval / 3), length = std::lround(interval);
    double product = 0, own = 0, other = 0;
    for (Index i = first; i < first + length; ++i) {
        const double a = slope[i], b = slope[i + length];
        product += a * b, own += a * a, other += b * b;
    }
    return own * other > 0 ? product / std::sqrt(own * other) : 0;
}

}  // namespace

std::vector<Pulse> find_pulses(Input wave) {
    Slope slope{wave};
    const std::vector<float> steepest = turn_upright(slope);
    Upstrokes upstrokes = find_upstrokes(slope);
    add_levels(upstrokes, steepest);
    const Chosen chosen = follow_rhythm(choose_strong(upstrokes));
    std::vector<Pulse> pulses;
    for (std::size_t k = 0; k < chosen.size(); ++k) {
        pulses.push_back({chosen[k]->at / kRateHz, slope.sign * chosen[k]->rise,
                          k ? likeness(slope, *chosen[k - 1], *chosen[k]) : kGap});
    }
    return pulses;
}

}  // namespace hypnea::dsp
