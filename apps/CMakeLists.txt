find_package(CLI11 REQUIRED)

# A program sees only the public headers, as a user's does. It has the flags of the io layer, so that
# they share a precompiled header.
function(snn_program target)
  add_executable(${target} ${ARGN})
  snn_configure(${target})
  snn_reuse_precompiled(${target} snn_light_pch)
  target_compile_options(${target} PRIVATE ${SNN_LIGHT_OPTIMISATION})
endfunction()

file(GLOB_RECURSE sources CONFIGURE_DEPENDS src/*.cpp)
snn_program(snn_command ${sources})
set_target_properties(snn_command PROPERTIES OUTPUT_NAME snn)
# It is compiled last, so two halves keep two cores busy.
if(SNN_UNITY_SIZE GREATER 8)
  set_target_properties(snn_command PROPERTIES UNITY_BUILD_BATCH_SIZE 9)
endif()
target_link_libraries(snn_command PRIVATE CLI11::CLI11)

# The command finds the shipped configs in the same place here as when it is installed.
file(MAKE_DIRECTORY ${PROJECT_BINARY_DIR}/share/snn)
file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR}/configs ${PROJECT_BINARY_DIR}/share/snn/configs SYMBOLIC)

if(SNN_BUILD_PYTHON)
  add_subdirectory(python)
endif()

file(GLOB examples CONFIGURE_DEPENDS examples/*.cpp)
foreach(source IN LISTS examples)
  cmake_path(GET source STEM name)
  snn_program(example_${name} ${source})
endforeach()

snn_add_neuron(example_own_neuron HEADER examples/own_neuron/resonator.h MODEL ResonatorModel)

# snn_benchmark(SOURCE [LIBRARY...]) adds bench_NAME, which is built only on request.
function(snn_benchmark source)
  cmake_path(GET source STEM name)
  snn_program(bench_${name} ${source})
  target_link_libraries(bench_${name} PRIVATE benchmark::benchmark ${ARGN})
  set_target_properties(bench_${name} PROPERTIES EXCLUDE_FROM_ALL ON)
endfunction()

find_package(benchmark QUIET)
if(benchmark_FOUND)
  file(GLOB benchmarks CONFIGURE_DEPENDS bench/*.cpp)
  foreach(source IN LISTS benchmarks)
    snn_benchmark(${source})
  endforeach()
endif()
