# Defines snn::torch. It reuses the `torch` target of a project that has found LibTorch itself.
# Otherwise it looks in SNN_TORCH_DIR (a CMake or environment variable), in the cache that `./run`
# fills, and on CMAKE_PREFIX_PATH. LibTorch's own package file is avoided because in PyPI's wheels
# it insists on a CUDA toolkit.
if(TARGET snn::torch)
  return()
endif()
add_library(snn::torch INTERFACE IMPORTED GLOBAL)
if(TARGET torch)
  target_link_libraries(snn::torch INTERFACE torch)
  return()
endif()

set(snn_cache "$ENV{HOME}/.cache")
if(NOT "$ENV{XDG_CACHE_HOME}" STREQUAL "")
  set(snn_cache "$ENV{XDG_CACHE_HOME}")
endif()
find_library(
  SNN_TORCH_CPU torch_cpu
  HINTS ${SNN_TORCH_DIR} $ENV{SNN_TORCH_DIR} ${snn_torch_hints} ${snn_cache}/snn/libtorch-2.16.0
  PATH_SUFFIXES lib torch/lib)
if(NOT SNN_TORCH_CPU)
  message(FATAL_ERROR "LibTorch 2.16 was not found. `./run setup` downloads it; or set "
                      "SNN_TORCH_DIR to the folder that holds its lib/ and include/.")
endif()
cmake_path(GET SNN_TORCH_CPU PARENT_PATH snn_torch_lib)
cmake_path(GET snn_torch_lib PARENT_PATH snn_torch_root)
target_include_directories(snn::torch INTERFACE ${snn_torch_root}/include
                                                ${snn_torch_root}/include/torch/csrc/api/include)
target_link_libraries(snn::torch INTERFACE ${SNN_TORCH_CPU} ${snn_torch_lib}/libc10.so)
