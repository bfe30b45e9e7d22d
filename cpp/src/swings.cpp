#include "common.hpp"

namespace hypnea::dsp {

std::vector<Swing> find_swings(Input values, double smallest_turn, double rounding) {
    std::vector<Swing> swings;
    for_each_run(values, fastest_loops(), [&](Index start, Index stop) {
        Swing swing{start, -1, -1}, risen{-1, -1, -1};
        double high = values[start], low = 0;
        // A level stretch turns at its first sample.
        const auto turn = [&](Index time) {
            const double value = values[time];
            if (swing.trough < 0 && value >= high) {
                swing.peak = time;
                high = value;
            } else if (swing.trough < 0 && high - value >= smallest_turn) {
                if (risen.trough >= 0) swings.push_back({risen.peak, risen.trough, swing.peak});
                risen.trough = -1;
                swing.trough = time;
                low = value;
            } else if (swing.trough >= 0 && value < low) {
                swing.trough = time;
                low = value;
            } else if (swing.trough >= 0 && value - low >= smallest_turn &&
                       3 * (value - low + rounding) >= std::min(high - low, 9.0)) {
                risen = swing;
                swing = {time, -1, -1};
                high = value;
            }
        };
        Index moved = -1;
        bool was_rising = false;
        for (Index i = start + 1; i < stop; ++i) {
            if (values[i] == values[i - 1]) continue;
            const bool is_rising = values[i] > values[i - 1];
            if (moved >= 0 && is_rising != was_rising) turn(moved);
            moved = i;
            was_rising = is_rising;
        }
        if (moved >= 0) turn(moved);
        if (risen.trough >= 0) swings.push_back({risen.peak, risen.trough, swing.peak});
    });
    return swings;
}

}  // namespace hypnea::dsp
