# Without contraction, a * b + c rounds alike on every SIMD target. Under sanitizers, -O3 takes
# several times as long to compile.
set(SNN_KERNEL_FLAGS "$<IF:$<CONFIG:Sanitize>,-O1,-O3>;-ffp-contract=off;-Wno-psabi" CACHE INTERNAL "")

# snn_add_neuron(TARGET HEADER FILE MODEL TYPE)
#
# Compiles the neuron model TYPE, which FILE defines, into fused loops for every SIMD target, and for
# CUDA if that language is enabled, and links them into TARGET.
function(snn_add_neuron target)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "HEADER;MODEL" "")
  cmake_path(ABSOLUTE_PATH arg_HEADER NORMALIZE)
  string(MAKE_C_IDENTIFIER "${target}_${arg_MODEL}" name)
  if(NOT TARGET hwy::hwy)
    find_package(hwy REQUIRED)
  endif()

  set(source ${CMAKE_CURRENT_BINARY_DIR}/${name}.cpp)
  file(CONFIGURE OUTPUT ${source} CONTENT [[
#include "@arg_HEADER@"
#include <snn/modules/neuron_kernel.h>
SNN_COMPILE_NEURON(@arg_MODEL@);
]] @ONLY)
  add_library(${name} OBJECT ${source})
  get_property(languages GLOBAL PROPERTY ENABLED_LANGUAGES)
  if(CUDA IN_LIST languages)
    file(CONFIGURE OUTPUT ${source}.cu CONTENT [[
#include "@arg_HEADER@"
#include <snn/modules/neuron_launch.cuh>
SNN_COMPILE_NEURON(@arg_MODEL@);
]] @ONLY)
    target_sources(${name} PRIVATE ${source}.cu)
  endif()
  set_target_properties(${name} PROPERTIES CXX_STANDARD 20 CUDA_STANDARD 17 POSITION_INDEPENDENT_CODE ON)
  target_compile_options(
    ${name} PRIVATE "$<$<COMPILE_LANGUAGE:CXX>:${SNN_KERNEL_FLAGS}>"
                    "$<$<COMPILE_LANGUAGE:CUDA>:--fmad=false;--expt-relaxed-constexpr>")
  target_include_directories(${name} PRIVATE $<TARGET_PROPERTY:snn::snn,INTERFACE_INCLUDE_DIRECTORIES>)
  # Under a sanitizer Highway would assert, and TARGET would then have to link its library.
  target_compile_definitions(${name} PRIVATE HWY_IS_DEBUG_BUILD=0)
  target_link_libraries(${name} PRIVATE hwy::hwy)
  target_sources(${target} PRIVATE $<TARGET_OBJECTS:${name}>)
endfunction()
