# Without contraction, a * b + c rounds alike on every SIMD target. Under sanitizers, -O3 takes
# several times as long to compile.
set(SNN_KERNEL_FLAGS "$<IF:$<CONFIG:Sanitize>,-O1,-O3>;-ffp-contract=off;-Wno-psabi" CACHE INTERNAL "")
# The GPU's kernels likewise round as the CPU's do, and flush denormals as those do.
set(SNN_CUDA_FLAGS --fmad=false --ftz=true --expt-relaxed-constexpr --threads=2 -Xptxas=-warn-spills
                   --Werror=cross-execution-space-call CACHE INTERNAL "")

# snn_add_neuron(TARGET HEADER FILE MODEL TYPE)
#
# Compiles the neuron model TYPE, which FILE defines, into fused loops for every SIMD target, and
# links them into TARGET. It adds CUDA kernels if that language is enabled, and enables it if snn
# has such kernels and nvcc is found. It is a macro because a function cannot enable a language.
macro(snn_add_neuron)
  get_target_property(snn_architectures snn::snn SNN_CUDA_ARCHITECTURES)
  if(snn_architectures AND NOT CMAKE_CUDA_COMPILER_LOADED AND NOT CMAKE_CURRENT_FUNCTION)
    include(CheckLanguage)
    check_language(CUDA)
    if(CMAKE_CUDA_COMPILER)
      if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
        set(CMAKE_CUDA_ARCHITECTURES "${snn_architectures}" CACHE STRING "As those of snn")
      endif()
      enable_language(CUDA)
    endif()
  endif()
  snn_compile_neuron(${ARGV})
endmacro()

# Sets `result` to whether nvcc takes a model. One that it does not still runs on a GPU, as tensor
# operations, so that is no reason to fail the build.
function(snn_nvcc_accepts source model result)
  get_target_property(folders snn::snn INTERFACE_INCLUDE_DIRECTORIES)
  string(REGEX REPLACE "\\$<BUILD_INTERFACE:|>" "" folders "${folders}")
  list(TRANSFORM folders PREPEND -I)
  if(CMAKE_CUDA_HOST_COMPILER)
    list(APPEND folders -ccbin ${CMAKE_CUDA_HOST_COMPILER})
  endif()
  execute_process(COMMAND ${CMAKE_CUDA_COMPILER} -std=c++17 ${SNN_CUDA_FLAGS} ${folders} -ptx ${source} -o ${source}.ptx
                  RESULT_VARIABLE status OUTPUT_VARIABLE messages ERROR_VARIABLE messages)
  string(COMPARE EQUAL "${status}" 0 accepted)
  set(${result} ${accepted} PARENT_SCOPE)
  if(NOT accepted)
    message(WARNING "${model} gets no CUDA kernels, and will run slowly on a GPU. Its header must be "
                    "C++17, with SNN_INLINE on every function. nvcc says:\n${messages}")
  endif()
endfunction()

function(snn_compile_neuron target)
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
  set(with_cuda OFF)
  if(CMAKE_CUDA_COMPILER_LOADED)
    file(CONFIGURE OUTPUT ${source}.cu CONTENT [[
#include "@arg_HEADER@"
#include <snn/modules/neuron_launch.cuh>
SNN_COMPILE_NEURON(@arg_MODEL@);
]] @ONLY)
    snn_nvcc_accepts(${source}.cu ${arg_MODEL} with_cuda)
  endif()
  if(with_cuda)
    target_sources(${name} PRIVATE ${source}.cu)
    # One CUDA runtime in the process: LibTorch's, where its wheel has one.
    get_target_property(torch_headers snn::torch INTERFACE_INCLUDE_DIRECTORIES)
    list(GET torch_headers 0 torch_headers)
    find_library(SNN_CUDA_RUNTIME libcudart.so.13 PATHS ${torch_headers}/../../nvidia/cu13/lib NO_DEFAULT_PATH)
    if(SNN_CUDA_RUNTIME)
      set_target_properties(${target} PROPERTIES CUDA_RUNTIME_LIBRARY None)
      set_property(TARGET ${target} APPEND PROPERTY LINK_LIBRARIES ${SNN_CUDA_RUNTIME})
    endif()
  endif()
  set_target_properties(${name} PROPERTIES CXX_STANDARD 20 CUDA_STANDARD 17 POSITION_INDEPENDENT_CODE ON)
  target_compile_options(
    ${name} PRIVATE "$<$<COMPILE_LANGUAGE:CXX>:${SNN_KERNEL_FLAGS}>"
                    "$<$<COMPILE_LANGUAGE:CUDA>:${SNN_CUDA_FLAGS}>")
  target_include_directories(${name} PRIVATE $<TARGET_PROPERTY:snn::snn,INTERFACE_INCLUDE_DIRECTORIES>)
  # Under a sanitizer Highway would assert, and TARGET would then have to link its library.
  target_compile_definitions(${name} PRIVATE HWY_IS_DEBUG_BUILD=0)
  target_link_libraries(${name} PRIVATE hwy::hwy)
  target_sources(${target} PRIVATE $<TARGET_OBJECTS:${name}>)
endfunction()
