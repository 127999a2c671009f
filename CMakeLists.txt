cmake_minimum_required(VERSION 3.25)
project(
  snn
  VERSION 0.1.0
  DESCRIPTION "Spiking neural networks on LibTorch"
  LANGUAGES C CXX)

option(SNN_BUILD_APPS "Build the snn command and the examples" ${PROJECT_IS_TOP_LEVEL})
option(SNN_BUILD_TESTS "Build the tests" ${PROJECT_IS_TOP_LEVEL})
option(SNN_BUILD_FUZZERS "Build the libFuzzer programs (needs clang)" OFF)
option(SNN_WITH_HDF5 "Read and write HDF5 files, if the library is found" ON)
option(SNN_WITH_MPI "Run on several processes, if MPI is found" ON)
option(SNN_UNITY "Compile several files at once, which makes a first build faster" ON)
set(SNN_UNITY_SIZE 16 CACHE STRING "How many files that is")
option(SNN_WERROR "Treat compiler warnings as errors" OFF)

include(cmake/toolchain.cmake)
include(cmake/dependencies.cmake)

set(folders snn modules learning io)
list(TRANSFORM folders PREPEND ${PROJECT_SOURCE_DIR}/)
list(TRANSFORM folders APPEND /include OUTPUT_VARIABLE public_folders)
list(TRANSFORM folders APPEND /src OUTPUT_VARIABLE private_folders)
list(TRANSFORM folders APPEND /src/*.cpp OUTPUT_VARIABLE patterns)
file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${patterns})
file(GLOB_RECURSE kernel_sources CONFIGURE_DEPENDS snn/src/cpu/*.cpp modules/src/cpu/*.cpp)
file(GLOB_RECURSE format_sources CONFIGURE_DEPENDS snn/src/error.cpp io/src/formats/*.cpp)
list(REMOVE_ITEM sources ${kernel_sources} ${format_sources})

# What the library's own code and its tests see, and users do not.
add_library(snn_internal INTERFACE)
target_include_directories(snn_internal INTERFACE ${public_folders} ${private_folders})
target_link_libraries(snn_internal INTERFACE nlohmann_json::nlohmann_json ${SNN_PRIVATE_LIBRARIES})
target_compile_definitions(snn_internal INTERFACE ${SNN_FEATURES})

add_library(snn SHARED ${sources})
add_library(snn::snn ALIAS snn)
snn_configure(snn)
snn_precompile(snn)
target_compile_features(snn PUBLIC cxx_std_20)
target_include_directories(snn PUBLIC "$<BUILD_INTERFACE:${public_folders}>")
target_link_libraries(snn PUBLIC snn::torch nlohmann_json::nlohmann_json)
target_link_libraries(snn PRIVATE snn_internal snn_formats snn_openmp)

# File parsers and SIMD kernels include no LibTorch header, so they compile quickly and are always
# optimised. Without contraction, a * b + c rounds alike on every SIMD target.
add_library(snn_formats OBJECT ${format_sources})
snn_configure(snn_formats)
set_target_properties(snn_formats PROPERTIES UNITY_BUILD OFF)
target_compile_options(snn_formats PRIVATE $<$<NOT:$<CONFIG:Debug>>:-O2>)
target_link_libraries(snn_formats PRIVATE snn_internal)

if(kernel_sources)
  add_library(snn_kernels OBJECT ${kernel_sources})
  snn_configure(snn_kernels)
  set_target_properties(snn_kernels PROPERTIES UNITY_BUILD OFF)
  target_compile_options(snn_kernels PRIVATE -O3 -ffp-contract=off -Wno-psabi)
  target_link_libraries(snn_kernels PRIVATE snn_internal)
  target_link_libraries(snn PRIVATE snn_kernels)
endif()

if(SNN_BUILD_APPS)
  add_subdirectory(apps)
endif()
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
    target_link_libraries(${name} PRIVATE snn_internal snn_formats)
  endforeach()
endif()
