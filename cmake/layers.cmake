# The library's layers: snn <- modules <- learning <- io. Each is compiled on its own, with only its
# own headers and those of the layers below, so that an #include in the wrong direction fails.

# snn_add_layer(NAME FOLDER [ABOVE NAME] [LIGHT] [KERNELS GLOB...] [PLAIN GLOB...] [EQUATIONS GLOB...])
#
# Compiles FOLDER/src into the library, and defines the target snn_NAME_headers. A LIGHT layer gets
# SNN_LIGHT_OPTIMISATION. SIMD KERNELS and PLAIN sources, such as file parsers, cannot include
# LibTorch, so they compile quickly and are always optimised. EQUATIONS are neuron models on the
# tensor path. They only call ATen, and their derived gradients would be very long if inlined.
function(snn_add_layer name folder)
  cmake_parse_arguments(PARSE_ARGV 2 arg "LIGHT" "ABOVE" "KERNELS;PLAIN;EQUATIONS")
  set(headers snn_${name}_headers)
  add_library(${headers} INTERFACE)
  target_include_directories(${headers} INTERFACE ${folder}/include ${folder}/src)
  if(arg_ABOVE)
    target_link_libraries(${headers} INTERFACE snn_${arg_ABOVE}_headers)
  else()
    target_link_libraries(${headers} INTERFACE nlohmann_json::nlohmann_json ${SNN_PRIVATE_LIBRARIES})
    target_compile_definitions(${headers} INTERFACE ${SNN_FEATURES})
  endif()

  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${folder}/src/*.cpp)
  foreach(kind KERNELS PLAIN)
    if(arg_${kind})
      string(TOLOWER snn_${name}_${kind} target)
      file(GLOB_RECURSE torch_free CONFIGURE_DEPENDS ${arg_${kind}})
      list(REMOVE_ITEM sources ${torch_free})
      snn_add_objects(${target} ${headers} ${torch_free})
      if(kind STREQUAL KERNELS)
        set_target_properties(${target} PROPERTIES UNITY_BUILD OFF)
        target_compile_options(${target} PRIVATE ${SNN_KERNEL_FLAGS})
      else()
        target_compile_options(${target} PRIVATE $<$<NOT:$<CONFIG:Debug>>:$<IF:$<CONFIG:Sanitize>,-O1,-O2>>)
      endif()
    endif()
  endforeach()

  if(arg_EQUATIONS)
    file(GLOB equations CONFIGURE_DEPENDS ${arg_EQUATIONS})
    list(REMOVE_ITEM sources ${equations})
    snn_add_objects(snn_${name}_equations ${headers} ${equations})
    snn_share_precompiled(snn_${name}_equations snn_light_pch)
    target_compile_definitions(snn_${name}_equations PRIVATE SNN_INLINE=inline)
  endif()

  snn_add_objects(snn_${name}_objects ${headers} ${sources})
  if(arg_LIGHT)
    snn_share_precompiled(snn_${name}_objects snn_light_pch)
  else()
    snn_share_precompiled(snn_${name}_objects snn_pch)
  endif()
endfunction()

function(snn_add_objects target headers)
  add_library(${target} OBJECT ${ARGN})
  snn_configure(${target})
  target_link_libraries(${target} PRIVATE ${headers})
  target_link_libraries(snn PRIVATE ${target})
endfunction()

# snn_add_precompiled(NAME [FLAG...])
#
# A precompiled header that is built with none of the project's folders and macros, so that the
# layers and programs which share it learn nothing from it.
function(snn_add_precompiled name)
  add_library(${name}_flags INTERFACE)
  target_compile_options(${name}_flags INTERFACE ${ARGN})
  target_link_libraries(${name}_flags INTERFACE snn::torch nlohmann_json::nlohmann_json snn_openmp)
  file(CONFIGURE OUTPUT ${name}.cpp CONTENT "")
  add_library(${name} OBJECT ${CMAKE_CURRENT_BINARY_DIR}/${name}.cpp)
  snn_configure(${name})
  snn_precompile(${name})
  target_link_libraries(${name} PRIVATE ${name}_flags)
endfunction()

function(snn_share_precompiled target name)
  target_link_libraries(${target} PRIVATE ${name}_flags)
  target_precompile_headers(${target} REUSE_FROM ${name})
endfunction()
