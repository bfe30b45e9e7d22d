#include "loops.hpp"

namespace hypnea::dsp {

#ifdef HYPNEA_HAS_AVX2
static bool has_avx2_and_fma() {
#if defined(_WIN32)
    constexpr int kFma = 1 << 12, kXsave = 1 << 27, kAvx = 1 << 28, kAvx2 = 1 << 5;
    constexpr int kNeeded = kFma | kXsave | kAvx;
    int highest[4], features[4], later_features[4];
    __cpuid(highest, 0);
    __cpuid(features, 1);
    if (highest[0] < 7 || (features[2] & kNeeded) != kNeeded) return false;
    __cpuidex(later_features, 7, 0);
    // The system must also keep the wide registers when it changes threads.
    return (later_features[1] & kAvx2) != 0 && (_xgetbv(0) & 6) == 6;
#else
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#endif
}
#endif

std::vector<const Loops*> supported_loops() {
    std::vector<const Loops*> supported{&baseline_loops};
#ifdef HYPNEA_HAS_AVX2
    if (has_avx2_and_fma()) supported.push_back(&avx2_loops);
#endif
    return supported;
}

const Loops& fastest_loops() {
    static const Loops* const fastest = supported_loops().back();
    return *fastest;
}

const char* instruction_set(const Loops& loops) { return loops.name; }

}  // namespace hypnea::dsp
