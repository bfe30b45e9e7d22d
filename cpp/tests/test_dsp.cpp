// Checks every kernel against plain double-precision loops, on each instruction set that this CPU
// has. Arguments name instruction sets that must be among them.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <numeric>
#include <random>
#include <set>
#include <stdexcept>
#include <string>

#include "hypnea/dsp.hpp"

using namespace hypnea::dsp;
using Floats = std::vector<float>;

namespace {

#define CHECK(condition) \
    if (!(condition)) throw std::runtime_error("line " + std::to_string(__LINE__) + ": " #condition)

bool close(double a, double b, double tolerance) {
    return std::isnan(a) ? std::isnan(b) : std::abs(a - b) <= tolerance;
}

Floats noise(Index size, Index gaps = 0) {
    std::mt19937 random(size);
    Floats values(size);
    for (float& value : values) value = random() / 2147483648.0 - 1;
    for (Index gap = 0; gap < gaps && size; ++gap) {
        const Index start = random() % size, stop = std::min<Index>(start + 1 + random() % 9, size);
        std::fill(values.begin() + start, values.begin() + stop, gap % 2 ? INFINITY : NAN);
    }
    return values;
}

constexpr double kPi = 3.14159265358979323846;

double wave(double hz, double time_s) { return std::sin(2 * kPi * hz * time_s); }

Floats sine(double hz, double rate_hz, Index size) {
    Floats values(size);
    for (Index i = 0; i < size; ++i) values[i] = wave(hz, i / rate_hz);
    return values;
}

Floats resampled(const Floats& values, double from, double to, const Band& band,
                 const Loops& loops) {
    Floats out(resampled_size(values.size(), from, to));
    resample(values, from, to, band, out, loops);
    return out;
}

void decoding_recovers_every_sample(const Loops& loops) {
    for (Index width : {2, 3}) {
        const Index samples = 37, record = 5 + samples * width, top = 1 << (8 * width - 1);
        const auto digital = [&](Index i) { return -top + (2 * top - 1) * i / (3 * samples - 1); };
        std::vector<std::uint8_t> bytes(3 * record);
        for (Index i = 0; i < 3 * samples * width; ++i) {
            const Index sample = i / width, byte = i % width;
            bytes[sample / samples * record + 5 + sample % samples * width + byte] =
                digital(sample) >> 8 * byte;
        }
        Floats out(3 * samples);
        CHECK(decode_records(bytes, {record, 5, samples, width, 0.5, -3}, out, loops) ==
              3 * samples);
        for (Index i = 0; i < 3 * samples; ++i) CHECK(out[i] == digital(i) * 0.5 - 3);
    }
}

void fir_convolves_each_run_with_its_ends_held(const Loops& loops) {
    for (Index count : {1, 7, 63, 65, 131, 661}) {
        for (auto [size, gaps] : {std::pair{0, 0}, {1, 0}, {300, 20}, {5000, 3}, {70001, 1}}) {
            const Floats values = noise(size, gaps), taps = noise(count);
            Floats out(size);
            fir(values, taps, out, loops);
            for (Index i = 0; i < size; i += size > 5000 ? 61 : 1) {
                double sum = std::isfinite(values[i]) ? taps[count / 2] * values[i] : NAN;
                for (Index side : {-1, 1}) {
                    for (Index k = 1, at = i; k <= count / 2; ++k) {
                        const Index next = at + side;
                        if (next >= 0 && next < size && std::isfinite(values[next])) at = next;
                        sum += double{taps[count / 2 - side * k]} * values[at];
                    }
                }
                CHECK(close(out[i], sum, 1e-4));
            }
        }
    }
}

void resampling_keeps_a_slow_sine_and_stops_a_fast_one(const Loops& loops) {
    for (auto [from, to] :
         {std::pair{256.0, 100.0}, {256, 10}, {25, 10}, {199.987, 100}, {3, 10}, {kPi, 10}}) {
        for (const Band& band : {Band{}, Band{1.5, 2, 100}}) {
            const Index size = from * 120;
            const Floats slow = resampled(sine(0.3, from, size), from, to, band, loops);
            const Floats fast = resampled(sine(0.55 * to, from, size), from, to, band, loops);
            for (Index j = 20 * to; j < 100 * to; ++j) {
                CHECK(close(slow[j], wave(0.3, j / to), 2e-4));
                CHECK(from < to || close(fast[j], 0, 1e-4));
            }
        }
    }
}

void resampling_leaves_gaps_where_they_were(const Loops& loops) {
    Floats values = noise(4000, 30);
    for (float& value : values) value = value * 0 + 7;
    for (auto [from, to] : {std::pair{32.0, 8.0}, {8, 32}, {std::exp(1.0), 1}, {10, 10}}) {
        const Floats out = resampled(values, from, to, {}, loops);
        for (std::size_t j = 0; j < out.size(); ++j)
            CHECK(close(out[j], values[j * from / to], 1e-5));
    }
}

void resampling_in_pieces_equals_resampling_the_whole(const Loops& loops) {
    const Floats values = noise(300'000, 9);
    for (auto [from, to] : {std::pair{256.0, 100.0}, {500, 10}, {199.987, 10}, {100, 100}}) {
        Floats out(resampled_size(values.size(), from, to));
        const Input all(values);
        Resampler resampler(all.size, from, to, {}, loops);
        for (Index start = 0, length = 1; start < all.size; start += length, length *= 3) {
            resampler.add(all.slice(start, std::min(start + length, all.size)), out);
        }
        const Floats whole = resampled(values, from, to, {}, loops);
        for (std::size_t j = 0; j < out.size(); ++j) CHECK(close(out[j], whole[j], 1e-6));
    }
}

void moving_statistics_match_a_sorted_window(const Loops& loops) {
    // Long enough for windows to slide side by side, between the gaps.
    constexpr int size = 3000;
    Floats values = noise(size, 4), mean(size), high(size), low(size), upper(size);
    for (float& value : values) value = std::round(value * 8);  // ties
    for (auto [before, after] : {std::pair{0, 0}, {3, 0}, {0, 5}, {20, 31}, {3999, 3999}}) {
        moving_mean(values, before, after, mean, loops);
        moving_max(values, before, after, high);
        moving_min(values, before, after, low);
        moving_quantile(values, before, after, 0.7, upper, loops);
        for (int i = 0; i < size; i += 1 + before / 40) {
            Floats window;
            for (int k = std::max(i - before, 0); k <= std::min(i + after, size - 1); ++k) {
                if (std::isfinite(values[k])) window.push_back(values[k]);
            }
            std::sort(window.begin(), window.end());
            if (window.empty()) window.push_back(NAN);
            const double rank = 0.7 * (window.size() - 1), below = window[std::floor(rank)];
            CHECK(close(mean[i], std::accumulate(window.begin(), window.end(), 0.0) / window.size(),
                        1e-6));
            CHECK(close(high[i], window.back(), 0) && close(low[i], window.front(), 0));
            CHECK(close(upper[i], below + (window[std::ceil(rank)] - below) * std::fmod(rank, 1),
                        1e-6));
        }
    }
}

void bins_blocks_and_segments_skip_gaps(const Loops& loops) {
    const Floats values{1, 3, NAN, 5, NAN, INFINITY};
    const auto equals = [](const Floats& a, const Floats& b) {
        return std::equal(a.begin(), a.end(), b.begin(), b.end(),
                          [](float x, float y) { return close(x, y, 1e-6); });
    };
    Floats three(3), six(6);
    bin_mean(values, 2, 1, three);
    CHECK(equals(three, {2, 5, NAN}));
    bin_mean(three, 1, 2, six);
    CHECK(equals(six, {2, 2, 5, 5, NAN, NAN}));
    remove_block_mean(values, 3, six);
    CHECK(equals(six, {-1, 1, NAN, 0, NAN, NAN}));
    standardize(values, six);
    CHECK(equals(six, {-std::sqrt(1.5f), 0, NAN, std::sqrt(1.5f), NAN, NAN}));
    copy_segment(values, -2, 9, six);
    CHECK(equals(six, {9, 9, 1, 3, 9, 5}));
    stretch(Floats{0, 4, 0}, 2, six);
    CHECK(equals(six, {0, 1, 3, 3, 1, 0}));
    Floats ramp(40), low(3);
    std::iota(ramp.begin(), ramp.end(), 0);
    ramp[25] = INFINITY;
    block_range(ramp, 13, low, three, loops);
    CHECK(equals(low, {0, NAN, 26}) && equals(three, {12, NAN, 38}));
}

void breaths_are_scaled_to_one_and_apneas_stay_small(const Loops&) {
    Floats flow = sine(0.3, 10, 6000), out(6000);
    for (Index i = 0; i < 6000; ++i) flow[i] = 50 + flow[i] * (i % 600 < 300 ? 0.1 : 7);
    normalize_adaptive(flow, 10, 10, 120, out);
    CHECK(close(*std::max_element(&out[3380], &out[3520]), 1, 0.05));
    CHECK(*std::max_element(&out[3080], &out[3220]) < 0.05);
}

void beats_are_timed_between_samples(const Loops& loops) {
    for (double interval_s : {60 / 35.0, 0.777, 60 / 220.0}) {
        Floats ecg = noise(20000);
        for (Index i = 0; i < 20000; ++i) {
            const double from_peak = (std::fmod(i / 100.0, interval_s) - interval_s / 2) / 0.012;
            ecg[i] = 0.01 * ecg[i] - std::exp(-from_peak * from_peak / 2);
        }
        const std::vector<Beat> beats = find_beats(ecg, loops);
        CHECK(close(beats.size(), 200 / interval_s, 1));
        for (std::size_t i = 1; i + 1 < beats.size(); ++i) {
            CHECK(close(beats[i].time_s, (i + 0.5) * interval_s, 0.001));
            CHECK(beats[i].likeness > 0.8 && beats[i].noise < 0.05);
        }
    }
    CHECK(find_beats(Floats{}, loops).empty() && find_beats(Floats(500, NAN), loops).empty());
}

void pulses_are_timed_either_way_up(const Loops&) {
    for (double interval_s : {60 / 35.0, 0.777, 60 / 220.0}) {
        for (double gain : {1e-6, -300.0}) {
            Floats wave(10000);
            for (Index i = 0; i < 10000; ++i) {
                const double turn = 2 * std::acos(-1.0) * (i / 50.0 / interval_s - 0.5);
                wave[i] = gain * (std::sin(turn) + 0.3 * std::sin(2 * turn));
            }
            const std::vector<Pulse> pulses = find_pulses(wave);
            CHECK(close(pulses.size(), 200 / interval_s, 1));
            for (std::size_t i = 2; i + 1 < pulses.size(); ++i) {
                CHECK(close(pulses[i].time_s, (i + 0.5) * interval_s, 0.002));
                CHECK(close(pulses[i].amplitude / gain, 2.2, 0.2) && pulses[i].likeness > 0.9);
            }
        }
    }
    CHECK(find_pulses(Floats{}).empty() && find_pulses(Floats(500, NAN)).empty());
}

void bad_arguments_are_refused(const Loops& loops) {
    const auto refused = [](auto call) {
        try {
            call();
        } catch (const std::invalid_argument&) {
            return true;
        }
        return false;
    };
    Floats values(8), out(8), small(7);
    const std::vector<std::uint8_t> bytes(16);
    CHECK(refused([&] { fir(values, values, out, loops); }));
    CHECK(refused([&] { fir(values, Floats{1}, small, loops); }));
    CHECK(refused([&] { resample(values, NAN, 1, {}, out, loops); }));
    CHECK(refused([&] { design_highpass(100, 2, 1, 60); }));
    CHECK(refused([&] { moving_mean(values, -1, 0, out); }));
    CHECK(refused([&] { decode_records(bytes, {16, 2, 8, 2, 1, 0}, out, loops); }));
    CHECK(refused([&] { decode_records(bytes, {16, 0, 8, 2, 1, 0}, small, loops); }));
}

}  // namespace

int main(int count, char** arguments) {
    std::set<std::string> missing(arguments + 1, arguments + count);
    int passed = 0, failed = 0;
    for (const Loops* loops : supported_loops()) {
        missing.erase(instruction_set(*loops));
        for (auto test :
             {decoding_recovers_every_sample, fir_convolves_each_run_with_its_ends_held,
              resampling_keeps_a_slow_sine_and_stops_a_fast_one,
              resampling_leaves_gaps_where_they_were,
              resampling_in_pieces_equals_resampling_the_whole,
              moving_statistics_match_a_sorted_window, bins_blocks_and_segments_skip_gaps,
              breaths_are_scaled_to_one_and_apneas_stay_small, beats_are_timed_between_samples,
              pulses_are_timed_either_way_up, bad_arguments_are_refused}) {
            try {
                test(*loops);
                ++passed;
            } catch (const std::exception& error) {
                std::printf("%s: %s\n", instruction_set(*loops), error.what());
                ++failed;
            }
        }
    }
    for (const std::string& name : missing) std::printf("%s did not run\n", name.c_str());
    std::printf("%s: %d passed, %d failed\n", instruction_set(), passed, failed);
    return failed || !missing.empty();
}
