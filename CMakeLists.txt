cmake_minimum_required(VERSION 3.25)
project(
  snn
  VERSION 0.3.0
  DESCRIPTION "Spiking neural networks on LibTorch"
  LANGUAGES C CXX)

option(SNN_BUILD_APPS "Build the snn command and the examples" ${PROJECT_IS_TOP_LEVEL})
include(CMakeDependentOption)
cmake_dependent_option(SNN_BUILD_TESTS "Build the tests, which run the command"
                       ${PROJECT_IS_TOP_LEVEL} SNN_BUILD_APPS OFF)
cmake_dependent_option(SNN_BUILD_PYTHON "Build the native half of the Python package, as pip does"
                       OFF SNN_BUILD_APPS OFF)
option(SNN_BUILD_FUZZERS "Build the libFuzzer programs (needs clang)" OFF)
option(SNN_WITH_HDF5 "Read and write HDF5 files, if the library is found" ON)
option(SNN_WITH_JPEG "Read JPEG images, if libjpeg-turbo is found" ON)
option(SNN_WITH_AUDIO "Read audio files, if libsndfile is found" ON)
option(SNN_WITH_MPI "Run on several processes, if MPI is found" ON)
option(SNN_WITH_CUDA "Compile the CUDA kernels, and link LibTorch's CUDA half" OFF)
option(SNN_UNITY "Compile several files at once, which makes a first build faster" ON)
set(SNN_UNITY_SIZE 24 CACHE STRING "How many files that is")
option(SNN_WERROR "Treat compiler warnings as errors" OFF)

include(cmake/toolchain.cmake)
include(cmake/dependencies.cmake)
include(cmake/neuron.cmake)
include(cmake/layers.cmake)

set(public_folders snn modules learning io)
list(TRANSFORM public_folders REPLACE ".+" "${PROJECT_SOURCE_DIR}/\\0/include")

add_library(snn SHARED)
add_library(snn::snn ALIAS snn)
snn_configure(snn)
target_compile_features(snn PUBLIC cxx_std_20)
target_include_directories(snn PUBLIC "$<BUILD_INTERFACE:${public_folders}>")
target_link_libraries(snn PUBLIC snn::torch nlohmann_json::nlohmann_json)
target_link_libraries(snn PRIVATE ${SNN_PRIVATE_LIBRARIES})
target_link_options(snn PRIVATE -Wl,-Bsymbolic-functions)

# Code that only calls other code gains nothing from -O2, which doubles the time of a first build.
set(SNN_LIGHT_OPTIMISATION $<$<CONFIG:Release>:-O1>)
snn_add_precompiled(snn_pch)
snn_add_precompiled(snn_light_pch ${SNN_LIGHT_OPTIMISATION})

snn_add_layer(core snn KERNELS snn/src/cpu/*.cpp PLAIN snn/src/error.cpp)
snn_add_layer(
  modules modules ABOVE core KERNELS modules/src/cpu/*.cpp
  EQUATIONS modules/src/neurons/biophysical.cpp modules/src/neurons/integrate_and_fire.cpp
            modules/src/neurons/psc_lif.cpp modules/src/compat/*.cpp)
snn_add_layer(learning learning ABOVE modules)
snn_add_layer(io io ABOVE learning LIGHT PLAIN io/src/files/*.cpp io/src/*/formats/*.cpp)

# The loops of these inline their models themselves. Forcing that at every level of the equations as
# well takes half as long again to compile.
set_source_files_properties(
  modules/src/cpu/neurons.cpp modules/src/cpu/physical_neurons.cpp modules/src/cpu/spaic_neurons.cpp
  PROPERTIES COMPILE_DEFINITIONS SNN_INLINE=inline)

# Without NDEBUG, RecordFunction asserts a flag that only a debug build of LibTorch sets.
if(NOT CMAKE_BUILD_TYPE STREQUAL Release)
  set_source_files_properties(
    snn/src/lineage.cpp PROPERTIES COMPILE_DEFINITIONS NDEBUG SKIP_PRECOMPILE_HEADERS ON
                                   SKIP_UNITY_BUILD_INCLUSION ON)
endif()

# Every private header and feature macro. Tests and fuzzers see them; users and apps/ do not.
add_library(snn_internal ALIAS snn_io_headers)

if(SNN_WITH_CUDA)
  include(cmake/cuda.cmake)
endif()
if(SNN_BUILD_APPS)
  add_subdirectory(apps)
endif()
include(cmake/install.cmake)
if(SNN_BUILD_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
if(SNN_BUILD_FUZZERS)
  file(GLOB fuzzers CONFIGURE_DEPENDS tests/fuzz/*_fuzz.cpp)
  foreach(source IN LISTS fuzzers)
    cmake_path(GET source STEM name)
    add_executable(${name} ${source})
    snn_configure(${name})
    target_link_options(${name} PRIVATE -fsanitize=fuzzer)
    target_link_libraries(${name} PRIVATE snn_internal snn_core_plain snn_io_plain)
  endforeach()
endif()
