# Warnings, optimisation, the linker, ccache and the precompiled header.
include(CheckLinkerFlag)

if(PROJECT_IS_TOP_LEVEL)
  if(NOT CMAKE_BUILD_TYPE)
    set(CMAKE_BUILD_TYPE Release CACHE STRING "Release, Debug, Quick or Sanitize" FORCE)
  endif()
  set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

  foreach(linker mold lld)
    check_linker_flag(CXX -fuse-ld=${linker} SNN_HAS_${linker})
    if(SNN_HAS_${linker})
      add_link_options(-fuse-ld=${linker})
      break()
    endif()
  endforeach()

  # With these settings ccache accepts precompiled headers, and checkouts share their results.
  find_program(SNN_CCACHE ccache)
  if(SNN_CCACHE AND NOT CMAKE_CXX_COMPILER_LAUNCHER)
    set(CMAKE_CXX_COMPILER_LAUNCHER
        env CCACHE_BASEDIR=${PROJECT_SOURCE_DIR} CCACHE_NOHASHDIR=1 CCACHE_DEPEND=1
        CCACHE_SLOPPINESS=pch_defines,time_macros,include_file_mtime,include_file_ctime
        ${SNN_CCACHE})
  endif()
endif()

# By default g++ collects its garbage from 128 MB on, which takes a tenth of its time on LibTorch's
# headers. A smaller unity size says that memory is short.
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND SNN_UNITY_SIZE GREATER_EQUAL 16 AND NOT CMAKE_DISABLE_PRECOMPILE_HEADERS)
  add_compile_options($<$<COMPILE_LANGUAGE:CXX>:--param=ggc-min-heapsize=1000000>)
endif()

# The settings that every target of this project shares.
function(snn_configure target)
  set_target_properties(
    ${target}
    PROPERTIES CXX_STANDARD 20
               CXX_EXTENSIONS OFF
               POSITION_INDEPENDENT_CODE ON
               DEFINE_SYMBOL ""
               UNITY_BUILD ${SNN_UNITY}
               UNITY_BUILD_BATCH_SIZE ${SNN_UNITY_SIZE}
               COMPILE_WARNING_AS_ERROR ${SNN_WERROR}
               RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin
               LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)
  # Without interposition, calls within the library are direct and may be inlined.
  # g++ 12 reports overlaps that do not exist inside std::string (GCC bug 105329).
  target_compile_options(
    ${target}
    PRIVATE -Wall -Wextra -Wno-missing-field-initializers -fno-semantic-interposition
            $<$<CONFIG:Release>:-O2>
            $<$<COMPILE_LANG_AND_ID:CXX,GNU>:-Wno-restrict>
            "$<$<COMPILE_LANG_AND_ID:CXX,Clang>:SHELL:-Xclang -fno-pch-timestamp>")
endfunction()

# Precompiles the third-party headers that nearly every file needs, and any others given. None of
# ours is among them, so an edit never rebuilds it.
function(snn_precompile target)
  set(headers
      <torch/nn/cloneable.h> <torch/nn/module.h> <torch/nn/modules/container/any.h>
      <torch/nn/pimpl.h> <torch/optim/optimizer.h> <torch/types.h> <torch/utils.h>
      <ATen/Parallel.h> <nlohmann/json.hpp> <filesystem> <fstream> <span> ${ARGN})
  list(TRANSFORM headers REPLACE "^<(.*)>$" "$<$<COMPILE_LANGUAGE:CXX>:<\\1$<ANGLE-R>>")
  target_precompile_headers(${target} PRIVATE ${headers})
endfunction()

# Links a program to the library, with the precompiled header of `owner`. That needs the same flags,
# so the program is compiled with -fPIC rather than -fPIE.
function(snn_reuse_precompiled target owner)
  set_target_properties(${target} PROPERTIES POSITION_INDEPENDENT_CODE OFF)
  target_compile_options(${target} PRIVATE -fPIC)
  target_link_libraries(${target} PRIVATE snn snn_openmp)
  target_precompile_headers(${target} REUSE_FROM ${owner})
endfunction()
