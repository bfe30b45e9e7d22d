// Calls each entry point with arbitrary arguments and samples. Only std::invalid_argument may
// come out, and every gap must survive a filter.
#include <fuzzer/FuzzedDataProvider.h>

#include <cmath>
#include <cstdlib>
#include <stdexcept>

#include "hypnea/dsp.hpp"

using namespace hypnea::dsp;

namespace {

// These keep one input fast; the library itself takes more.
constexpr Index kMaxOutput = 20000;
constexpr double kMaxTaps = 2000;

// Mostly plausible, so that calls get past the checks; sometimes any bit pattern.
template <class T>
T draw(FuzzedDataProvider& data, double unit = 1) {
    T value = static_cast<T>(data.ConsumeIntegralInRange(-2, 2050) * unit);
    if (data.ConsumeIntegralInRange(0, 7) == 0) data.ConsumeData(&value, sizeof value);
    return value;
}

bool is_slow(double rate_hz, double transition_hz) {
    const double taps = 10 * rate_hz / transition_hz;
    return taps > kMaxTaps && taps < 1e8;
}

void call(FuzzedDataProvider& data) {
    const auto supported = supported_loops();
    const Loops& loops =
        *supported[data.ConsumeIntegralInRange<std::size_t>(0, supported.size() - 1)];
    const int kernel = data.ConsumeIntegralInRange(0, 15),
              repeats = data.ConsumeIntegralInRange(1, 12);
    const Index a = draw<Index>(data), b = draw<Index>(data), c = draw<Index>(data);
    const double from = draw<double>(data, 0.25), to = draw<double>(data, 0.25);
    const double x = draw<double>(data, 0.01), y = draw<double>(data, 0.01),
                 db = draw<double>(data, 0.1);
    const std::vector<std::uint8_t> bytes = data.ConsumeRemainingBytes<std::uint8_t>();
    const Index size = bytes.size() / sizeof(float);
    std::vector<float> values(size * repeats), out(values.size());
    for (Index i = 0; i < size * repeats; i += size)
        std::memcpy(&values[i], bytes.data(), size * sizeof(float));

    switch (kernel) {
        case 0:
            decode_records(bytes, {a, b, c, 2 + repeats % 3, x, y}, out, loops);
            return;
        case 1:
            if (!is_slow(from, y - x)) design_highpass(from, x, y, db);
            return;
        case 2:
            fir(values, std::vector<float>(std::abs(a % 700), 0.01f), out, loops);
            for (std::size_t i = 0; i < values.size(); ++i) {
                if (!std::isfinite(values[i]) && !std::isnan(out[i])) std::abort();
            }
            return;
        case 3:
        case 4:
            if (resampled_size(values.size(), from, to) > kMaxOutput) return;
            out = std::vector<float>(resampled_size(values.size(), from, to));
            if (kernel == 3) return bin_mean(values, from, to, out);
            if (is_slow(from, std::min(from, to) / 10) || (a % 2 && is_slow(from, y - x))) return;
            if (b % 2) {
                const Input all(values);
                Resampler resampler(all.size, from, to, Band{}, loops);
                resampler.add(all.slice(0, all.size / 3), out);
                return resampler.add(all.slice(all.size / 3, all.size), out);
            }
            return resample(values, from, to, a % 2 ? Band{x, y, db} : Band{}, out, loops);
        case 5:
            return moving_mean(values, a, b, out, loops);
        case 6:
            return (c % 2 ? moving_max : moving_min)(values, a, b, out);
        case 7:
            if (values.size() < 2000) moving_quantile(values, a, b, x, out, loops);
            return;
        case 8:
            return standardize(values, out);
        case 9:
            return remove_block_mean(values, a, out);
        case 10:
            if (values.size() < 4000) normalize_adaptive(values, from, x, to, out);
            return;
        case 11:
            return copy_segment(
                values, a, 0, Output(out).slice(0, std::min<Index>(std::abs(b % 999), out.size())));
        case 12:
            return stretch(values, x, out);
        case 13: {
            std::vector<float> low(values.size() / std::max<Index>(a, 1)), high(low.size());
            return block_range(values, a, low, high, loops);
        }
        case 14: {
            const Index width = std::clamp<Index>(a, 1, 40), rows = Input(values).size / width;
            const Index columns = std::min(rows, width);
            return multiply(Input(values).slice(0, rows * width),
                            Input(values).slice(0, columns * width), width,
                            Output(out).slice(0, rows * columns), loops);
        }
        default:
            find_swings(values, x, y);
            find_beats(values, loops);
            find_pulses(values);
    }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* bytes, std::size_t size) {
    FuzzedDataProvider data(bytes, size);
    try {
        call(data);
    } catch (const std::invalid_argument&) {
    }
    return 0;
}
