// Signal processing for overnight recordings.
//
// A sample that is not finite is a gap. Filters treat each run of valid samples on its own,
// holding its first and last value beyond its ends, and write NaN over gaps. Inputs and outputs
// must not overlap. A bad argument throws std::invalid_argument. Every function is thread-safe.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <vector>

namespace hypnea::dsp {

using Index = std::ptrdiff_t;

// A view of contiguous memory, as std::span is in C++20.
template <class T>
struct Span {
    T* data = nullptr;
    Index size = 0;

    Span(T* first, Index count) : data(first), size(count) {}
    template <class U>
    Span(Span<U> other) : data(other.data), size(other.size) {}
    template <class U>
    Span(std::vector<U>& all) : data(all.data()), size(static_cast<Index>(all.size())) {}
    template <class U>
    Span(const std::vector<U>& all) : data(all.data()), size(static_cast<Index>(all.size())) {}

    T& operator[](Index i) const { return data[i]; }
    T* begin() const { return data; }
    T* end() const { return data + size; }
    Span slice(Index start, Index stop) const { return {data + start, stop - start}; }
};
using Input = Span<const float>;
using Output = Span<float>;

// The inner loops for one instruction set.
struct Loops;
// Those that this CPU can run, slowest first.
std::vector<const Loops*> supported_loops();
const Loops& fastest_loops();
// "avx2", "neon" or "portable".
const char* instruction_set(const Loops& loops = fastest_loops());

// Where one channel lies in each data record of an EDF (2-byte) or BDF (3-byte) file.
struct ChannelLayout {
    Index record_bytes, offset_bytes, samples_per_record, sample_bytes;
    double gain, offset;
};
// Writes digital * gain + offset for every whole record. Returns the number of samples written.
Index decode_records(Span<const std::uint8_t> records, const ChannelLayout& layout, Output out,
                     const Loops& loops = fastest_loops());

// Kaiser-window designs with an odd number of symmetric taps.
std::vector<float> design_lowpass(double rate_hz, double pass_hz, double stop_hz,
                                  double attenuation_db);
std::vector<float> design_highpass(double rate_hz, double stop_hz, double pass_hz,
                                   double attenuation_db);

// Convolves with an odd number of taps and removes their delay.
void fir(Input values, Input taps, Output out, const Loops& loops = fastest_loops());

// The band that resampling keeps. It never reaches past half the lower of the two rates. By
// default it stops there, and passes 80% of that.
struct Band {
    std::optional<double> pass_hz, stop_hz;
    double attenuation_db = 80;
};
// The size of the output of resample and bin_mean.
Index resampled_size(Index size, double rate_hz, double new_rate_hz);
// Output j lies at j / new_rate_hz seconds, and is a gap if the input is one at that moment.
void resample(Input values, double rate_hz, double new_rate_hz, const Band& band, Output out,
              const Loops& loops = fastest_loops());
class Filter;
// The same, for a signal of `size` samples that arrives a piece at a time. One thread may use it.
class Resampler {
  public:
    Resampler(Index size, double rate_hz, double new_rate_hz, const Band& band,
              const Loops& loops = fastest_loops());
    ~Resampler();
    // Takes the next samples. `out` is the whole result, which is complete after the last of them.
    void add(Input piece, Output out);

  private:
    Index size_, out_size_;
    double step_;
    const Loops& loops_;
    std::unique_ptr<Filter> filter_;
    std::vector<float> held_;  // the inputs that are still needed, from `held_from_`
    Index held_from_ = 0, written_ = 0;
};
// Each input covers `factor` outputs. Draws lines between their centres, and holds the ends.
void stretch(Input values, double factor, Output out);
// The mean of each output bin, or NaN if under half of it is valid. A slower input is held.
void bin_mean(Input values, double rate_hz, double new_rate_hz, Output out);

// Statistics of the valid samples in [i - before, i + after]; NaN where there are none.
void moving_mean(Input values, Index before, Index after, Output out,
                 const Loops& loops = fastest_loops());
void moving_max(Input values, Index before, Index after, Output out);
void moving_min(Input values, Index before, Index after, Output out);
void moving_quantile(Input values, Index before, Index after, double quantile, Output out,
                     const Loops& loops = fastest_loops());
// The smallest and the largest sample of each whole block; NaN if it touches a gap.
void block_range(Input values, Index block_samples, Output low, Output high,
                 const Loops& loops = fastest_loops());

// Zero mean and unit variance; zeros if the signal is constant.
void standardize(Input values, Output out);
void remove_block_mean(Input values, Index block_samples, Output out);
// Removes a moving baseline from breathing and divides by the local amplitude of normal breaths.
void normalize_adaptive(Input values, double rate_hz, double baseline_s, double scale_s,
                        Output out);

// Copies out.size samples from `start`, which may lie outside the signal. What is outside it, and
// every gap, becomes `fill`.
void copy_segment(Input values, Index start, float fill, Output out);

// The product of two matrices, stored row by row, that share `width`.
void multiply(Input left, Input right, Index width, Output out,
              const Loops& loops = fastest_loops());

struct Swing {
    Index peak, trough, next_peak;
};
// Finds each fall and rise of SpO2 by `smallest_turn` points, passing over smaller wobbles. The
// deeper a dip, the more its floor may wobble: by a third of it, up to 3 points, less `rounding`.
std::vector<Swing> find_swings(Input values, double smallest_turn, double rounding);

struct Beat {
    double time_s;    // of the R peak, between samples
    double likeness;  // correlation with the beat before: near 1 in an ECG
    double noise;     // power since the beat before, as a share of the beats' own: near 0 in an ECG
};
// Finds heartbeats, from 35 to 220 a minute, in a 100 Hz ECG of any gain and polarity.
std::vector<Beat> find_beats(Input ecg, const Loops& loops = fastest_loops());

struct Pulse {
    double time_s;     // of the steepest point of the upstroke, between samples
    double amplitude;  // from foot to peak: negative in a wave that is upside down
    double likeness;   // correlation with the pulse before: near 1 in a pulse wave
};
// Finds pulses, from 30 to 240 a minute, in a 50 Hz photoplethysmogram of any gain and polarity
// that holds nothing above about 10 Hz.
std::vector<Pulse> find_pulses(Input wave);

}  // namespace hypnea::dsp
