// hypnea._kernels: allocates results, releases the GIL and calls the library.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "hypnea/dsp.hpp"

namespace py = pybind11;
using namespace hypnea::dsp;

namespace {

template <class T>
using Array = py::array_t<T, py::array::c_style>;
using Floats = Array<float>;

template <class T>
Span<const T> view(const Array<T>& array) {
    return {array.data(), array.size()};
}

// Runs kernel(out) on a new array, without the GIL.
template <class Kernel>
Floats compute(std::vector<py::ssize_t> shape, Kernel kernel) {
    Floats result(std::move(shape));
    const Output out(result.mutable_data(), result.size());
    {
        py::gil_scoped_release released;
        kernel(out);
    }
    return result;
}

// Binds kernel(values, options..., out), whose result is as long as its input.
template <class... Options, class Kernel>
auto same_length(Kernel kernel) {
    return [kernel](const Floats& values, Options... options) {
        return compute({values.size()}, [&](Output out) { kernel(view(values), options..., out); });
    };
}

template <class Design>
auto taps_of(Design design) {
    return [design](double rate_hz, double low_hz, double high_hz, double attenuation_db) {
        const std::vector<float> taps = design(rate_hz, low_hz, high_hz, attenuation_db);
        return Floats(Input(taps).size, taps.data());
    };
}

// Binds a detector, whose records of three fields become the rows of an array, with no copy.
template <class Record, class Field = double, class... Options, class Detector>
auto rows_of(Detector detect) {
    static_assert(sizeof(Record) == 3 * sizeof(Field));
    return [detect](const Floats& values, Options... options) {
        auto records = std::make_unique<std::vector<Record>>();
        {
            py::gil_scoped_release released;
            *records = detect(view(values), options...);
        }
        const py::capsule owner(records.get(),
                                [](void* all) { delete static_cast<std::vector<Record>*>(all); });
        const Span<Record> found(*records.release());
        return Array<Field>({found.size, Index{3}}, reinterpret_cast<const Field*>(found.data),
                            owner);
    };
}

void raise_input_error(std::exception_ptr thrown) {
    try {
        if (thrown) std::rethrow_exception(thrown);
    } catch (const std::invalid_argument& error) {
        py::set_error(py::module_::import("hypnea.errors").attr("InputError"), error.what());
    }
}

}  // namespace

PYBIND11_MODULE(_kernels, module) {
    py::register_local_exception_translator(raise_input_error);

    module.def("instruction_set", [] { return instruction_set(); });
    module.def("decode_records", [](const Array<std::uint8_t>& records, Index record_bytes,
                                    Index offset_bytes, Index samples, Index sample_bytes,
                                    double gain, double offset, Floats result) {
        const Output out(result.mutable_data(), result.size());
        const auto stored = view(records);
        const ChannelLayout layout{record_bytes, offset_bytes, samples, sample_bytes, gain, offset};
        py::gil_scoped_release released;
        return decode_records(stored, layout, out);
    });
    module.def("design_lowpass", taps_of(design_lowpass));
    module.def("design_highpass", taps_of(design_highpass));
    module.def("fir", [](const Floats& values, const Floats& taps) {
        return compute({values.size()}, [&](Output out) { fir(view(values), view(taps), out); });
    });
    module.def("resample", [](const Floats& values, double rate_hz, double new_rate_hz,
                              std::optional<double> pass_hz, std::optional<double> stop_hz,
                              double attenuation_db) {
        return compute({resampled_size(values.size(), rate_hz, new_rate_hz)}, [&](Output out) {
            resample(view(values), rate_hz, new_rate_hz, {pass_hz, stop_hz, attenuation_db}, out);
        });
    });
    module.def("resampled_size", resampled_size);
    py::class_<Resampler>(module, "Resampler", py::module_local())
        .def(py::init([](Index size, double rate_hz, double new_rate_hz,
                         std::optional<double> pass_hz, std::optional<double> stop_hz,
                         double attenuation_db) {
            return std::make_unique<Resampler>(size, rate_hz, new_rate_hz,
                                               Band{pass_hz, stop_hz, attenuation_db});
        }))
        .def("add", [](Resampler& resampler, const Floats& piece, Floats result) {
            const Output out(result.mutable_data(), result.size());
            const Input values = view(piece);
            py::gil_scoped_release released;
            resampler.add(values, out);
        });
    module.def("stretch", [](const Floats& values, double factor, Index size) {
        return compute({size}, [&](Output out) { stretch(view(values), factor, out); });
    });
    module.def("block_range", [](const Floats& values, Index block_samples) {
        const Index count = values.size() / std::max<Index>(block_samples, 1);
        return compute({2, count}, [&](Output out) {
            block_range(view(values), block_samples, out.slice(0, count),
                        out.slice(count, 2 * count));
        });
    });
    module.def("bin_mean", [](const Floats& values, double rate_hz, double new_rate_hz) {
        return compute({resampled_size(values.size(), rate_hz, new_rate_hz)},
                       [&](Output out) { bin_mean(view(values), rate_hz, new_rate_hz, out); });
    });
    module.def("moving_mean", same_length<Index, Index>([](auto... all) { moving_mean(all...); }));
    module.def("moving_max", same_length<Index, Index>(moving_max));
    module.def("moving_min", same_length<Index, Index>(moving_min));
    module.def("moving_quantile",
               same_length<Index, Index, double>([](auto... all) { moving_quantile(all...); }));
    module.def("standardize", same_length<>(standardize));
    module.def("remove_block_mean", same_length<Index>(remove_block_mean));
    module.def("normalize_adaptive", same_length<double, double, double>(normalize_adaptive));
    module.def("segment",
               [](const Floats& values, const Array<Index>& starts, Index length, float fill) {
                   const Index channels = values.shape(0), size = values.shape(1);
                   return compute({starts.size(), channels, length}, [&](Output out) {
                       for (Index row = 0; row < starts.size() * channels; ++row) {
                           copy_segment({values.data() + row % channels * size, size},
                                        starts.data()[row / channels], fill,
                                        out.slice(row * length, (row + 1) * length));
                       }
                   });
               });
    module.def("multiply", [](const Floats& left, const Floats& right) {
        const Index width = left.shape(1);
        return compute({left.shape(0), right.shape(1)},
                       [&](Output out) { multiply(view(left), view(right), width, out); });
    });
    module.def("find_swings", rows_of<Swing, Index, double, double>(find_swings));
    module.def("find_beats", rows_of<Beat>([](Input ecg) { return find_beats(ecg); }));
    module.def("find_pulses", rows_of<Pulse>(find_pulses));
}
