add_library(hypnea_dsp STATIC
  src/beats.cpp
  src/decode.cpp
  src/filter.cpp
  src/fir.cpp
  src/kaiser.cpp
  src/moving.cpp
  src/normalize.cpp
  src/polyphase.cpp
  src/pulses.cpp
  src/segment.cpp
  src/simd.cpp
)
add_library(hypnea::dsp ALIAS hypnea_dsp)
target_include_directories(hypnea_dsp PUBLIC include)
target_compile_features(hypnea_dsp PUBLIC cxx_std_17)
target_compile_options(hypnea_dsp PRIVATE -Wconversion -Wno-sign-conversion
  -fno-math-errno -fno-trapping-math)
set_target_properties(hypnea_dsp PROPERTIES
  POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)

# The inner loops are one source file, compiled once for each instruction set.
function(add_loops name)
  add_library(hypnea_${name} OBJECT src/loops.cpp)
  target_include_directories(hypnea_${name} PRIVATE include)
  target_compile_features(hypnea_${name} PRIVATE cxx_std_17)
  target_compile_definitions(hypnea_${name} PRIVATE HYPNEA_LOOPS=${name}_loops)
  target_compile_options(hypnea_${name} PRIVATE -ffp-contract=fast ${ARGN})
  set_target_properties(hypnea_${name} PROPERTIES
    POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
  target_sources(hypnea_dsp PRIVATE $<TARGET_OBJECTS:hypnea_${name}>)
endfunction()

add_loops(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  add_loops(avx2 -mavx2 -mfma)
  target_compile_definitions(hypnea_dsp PRIVATE HYPNEA_HAS_AVX2)
endif()

if(HYPNEA_TESTS OR HYPNEA_FUZZ)
  add_subdirectory(tests)
endif()
