# Defines snn::torch. It reuses the `torch` target of a project that has found LibTorch itself.
# Otherwise it takes the one in SNN_TORCH_DIR (a CMake variable, or else an environment variable),
# and only without that looks in the cache that `./run` fills, and then on CMAKE_PREFIX_PATH.
# LibTorch's own package file is avoided because in PyPI's wheels it insists on a CUDA toolkit.
if(TARGET snn::torch)
  return()
endif()
set(snn_torch_version 2.16)

function(snn_check_torch_version version place)
  if(NOT version MATCHES "^${snn_torch_version}(\\.|$)" AND NOT SNN_ANY_TORCH_VERSION)
    message(FATAL_ERROR "snn needs LibTorch ${snn_torch_version}, but ${place} has version ${version}. "
                        "`./run setup` downloads the right one unless SNN_TORCH_DIR is set. To try "
                        "this one anyway, pass -DSNN_ANY_TORCH_VERSION=ON.")
  endif()
endfunction()

# The header that states it has moved between versions.
function(snn_check_torch_headers root)
  foreach(header headeronly/version.h csrc/api/include/torch/version.h)
    if(EXISTS ${root}/include/torch/${header})
      file(READ ${root}/include/torch/${header} text)
      if(text MATCHES "define TORCH_VERSION_MAJOR ([0-9]+).*define TORCH_VERSION_MINOR ([0-9]+)")
        snn_check_torch_version(${CMAKE_MATCH_1}.${CMAKE_MATCH_2} ${root})
        return()
      endif()
    endif()
  endforeach()
  message(WARNING "${root}/include lacks LibTorch's version.h, so this LibTorch looks incomplete.")
endfunction()

add_library(snn::torch INTERFACE IMPORTED GLOBAL)
if(TARGET torch)
  if(Torch_VERSION)
    snn_check_torch_version(${Torch_VERSION} "${Torch_DIR}")
  endif()
  target_link_libraries(snn::torch INTERFACE torch)
  return()
endif()

set(snn_torch_given "$ENV{SNN_TORCH_DIR}")
if(SNN_TORCH_DIR)
  if(snn_torch_given AND NOT snn_torch_given STREQUAL SNN_TORCH_DIR)
    message(WARNING "The CMake variable SNN_TORCH_DIR, ${SNN_TORCH_DIR}, hides the environment's "
                    "${snn_torch_given}. To use that, pass -USNN_TORCH_DIR.")
  endif()
  set(snn_torch_given "${SNN_TORCH_DIR}")
endif()
if(snn_torch_given OR NOT EXISTS "${SNN_TORCH_CPU}")
  unset(SNN_TORCH_CPU CACHE)
endif()

if(snn_torch_given)
  cmake_path(ABSOLUTE_PATH snn_torch_given BASE_DIRECTORY "$ENV{PWD}")
  find_library(SNN_TORCH_CPU torch_cpu PATHS ${snn_torch_given} PATH_SUFFIXES lib torch/lib NO_DEFAULT_PATH)
  if(NOT SNN_TORCH_CPU)
    message(FATAL_ERROR "SNN_TORCH_DIR is ${snn_torch_given}, which has no lib/libtorch_cpu.so. Set "
                        "it to the folder that holds LibTorch's lib/ and include/.")
  endif()
else()
  set(snn_cache "$ENV{HOME}/.cache")
  if(NOT "$ENV{XDG_CACHE_HOME}" STREQUAL "")
    set(snn_cache "$ENV{XDG_CACHE_HOME}")
  endif()
  find_library(SNN_TORCH_CPU torch_cpu PATHS ${snn_torch_hints} ${snn_cache}/snn/libtorch-${snn_torch_version}.0
               PATH_SUFFIXES lib torch/lib NO_DEFAULT_PATH)
  find_library(SNN_TORCH_CPU torch_cpu PATH_SUFFIXES lib torch/lib)
  if(NOT SNN_TORCH_CPU)
    message(FATAL_ERROR "LibTorch ${snn_torch_version} was not found. `./run setup` downloads it; or set "
                        "SNN_TORCH_DIR to the folder that holds its lib/ and include/.")
  endif()
endif()
cmake_path(GET SNN_TORCH_CPU PARENT_PATH snn_torch_lib)
cmake_path(GET snn_torch_lib PARENT_PATH snn_torch_root)
snn_check_torch_headers(${snn_torch_root})
target_include_directories(snn::torch INTERFACE ${snn_torch_root}/include
                                                ${snn_torch_root}/include/torch/csrc/api/include)
target_link_libraries(snn::torch INTERFACE ${SNN_TORCH_CPU} ${snn_torch_lib}/libc10.so)
