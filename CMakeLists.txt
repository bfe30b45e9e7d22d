cmake_minimum_required(VERSION 3.19)
project(hypnea LANGUAGES CXX)

option(HYPNEA_PYTHON "Build the Python module" OFF)
option(HYPNEA_TESTS "Build the C++ tests" OFF)
option(HYPNEA_FUZZ "Build the libFuzzer target (Clang only)" OFF)
option(HYPNEA_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
# Off for users, so that a newer compiler's new warning cannot break an install.
option(HYPNEA_WERROR "Treat warnings as errors" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_EXTENSIONS OFF)
if(NOT CMAKE_BUILD_TYPE AND PROJECT_SOURCE_DIR STREQUAL CMAKE_SOURCE_DIR)
  set(CMAKE_BUILD_TYPE Release)
endif()

if(MSVC)
  # Gaps are NaN, which /fp:fast would optimise away.
  add_compile_options(/W3 /permissive- /utf-8 /fp:precise $<$<BOOL:${HYPNEA_WERROR}>:/WX>)
else()
  add_compile_options(-Wall -Wextra -Wshadow "$<$<BOOL:${HYPNEA_WERROR}>:-Werror;-pedantic-errors>")
endif()
if(HYPNEA_SANITIZE)
  set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  add_compile_options(${sanitizers} -D_GLIBCXX_ASSERTIONS)
  add_link_options(${sanitizers})
endif()
if(HYPNEA_FUZZ)
  # Tracing every comparison of the inner loops would slow the fuzzer several times over.
  add_compile_options(-fsanitize=fuzzer-no-link -fno-sanitize-coverage=trace-cmp)
endif()

add_subdirectory(cpp)

if(HYPNEA_PYTHON)
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
  find_package(pybind11 CONFIG REQUIRED)
  pybind11_add_module(_kernels NO_EXTRAS cpp/bindings.cpp)
  target_link_libraries(_kernels PRIVATE hypnea::dsp)
  install(TARGETS _kernels DESTINATION hypnea)
  if(SKBUILD_METADATA_DIR)
    execute_process(
      COMMAND "${Python_EXECUTABLE}" "${PROJECT_SOURCE_DIR}/tools/sbom.py"
        "${PROJECT_BINARY_DIR}/hypnea.cdx.json" "--pybind11=${pybind11_VERSION}"
        "--compiler=${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}"
      COMMAND_ERROR_IS_FATAL ANY)
    install(FILES "${PROJECT_BINARY_DIR}/hypnea.cdx.json" DESTINATION "${SKBUILD_METADATA_DIR}/sboms")
  endif()
endif()
