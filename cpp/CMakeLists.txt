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
  src/swings.cpp
)
add_library(hypnea::dsp ALIAS hypnea_dsp)
target_include_directories(hypnea_dsp PUBLIC include)
target_compile_features(hypnea_dsp PUBLIC cxx_std_17)
if(NOT MSVC)
  target_compile_options(hypnea_dsp PRIVATE -Wconversion -Wno-sign-conversion
    -fno-math-errno -fno-trapping-math)
endif()
set_target_properties(hypnea_dsp PROPERTIES
  POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)

# The inner loops are one source file, compiled once for each instruction set.
function(add_loops name)
  add_library(hypnea_${name} OBJECT src/loops.cpp)
  target_include_directories(hypnea_${name} PRIVATE include)
  target_compile_features(hypnea_${name} PRIVATE cxx_std_17)
  target_compile_definitions(hypnea_${name} PRIVATE HYPNEA_LOOPS=${name}_loops)
  target_compile_options(hypnea_${name} PRIVATE $<$<NOT:$<BOOL:${MSVC}>>:-ffp-contract=fast> ${ARGN})
  set_target_properties(hypnea_${name} PROPERTIES
    POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
  target_sources(hypnea_dsp PRIVATE $<TARGET_OBJECTS:hypnea_${name}>)
endfunction()

add_loops(baseline)

# The compiler is asked, since on Windows and macOS the system's processor need not be the target's.
include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  #if !defined(__x86_64__) && !defined(_M_X64) || defined(_M_ARM64EC)
  #error
  #endif
  int main() {}" HYPNEA_IS_X86_64)
if(HYPNEA_IS_X86_64)
  if(MSVC)
    add_loops(avx2 /arch:AVX2)
  elseif(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # On Windows, GCC assumes a stack alignment for AVX that it does not set up.
    add_loops(avx2 -mavx2 -mfma -Wa,-muse-unaligned-vector-move)
  else()
    add_loops(avx2 -mavx2 -mfma)
  endif()
  if(WIN32 AND NOT CMAKE_CXX_COMPILER_ID STREQUAL "MSVC")
    set_source_files_properties(src/simd.cpp PROPERTIES COMPILE_OPTIONS -mxsave)
  endif()
  target_compile_definitions(hypnea_dsp PRIVATE HYPNEA_HAS_AVX2)
endif()

if(HYPNEA_TESTS OR HYPNEA_FUZZ)
  add_subdirectory(tests)
endif()
