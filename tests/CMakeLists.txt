find_package(GTest REQUIRED)
find_package(rapidcheck REQUIRED)

# Tests spend their time in the library, so they are compiled without optimisation.
add_library(snn_test_options INTERFACE)
target_compile_options(snn_test_options INTERFACE -O0)
target_include_directories(snn_test_options INTERFACE .)
target_link_libraries(snn_test_options INTERFACE snn_internal GTest::gmock rapidcheck)

add_library(snn_test_support STATIC support.cpp)
snn_configure(snn_test_support)
snn_precompile(snn_test_support <gmock/gmock.h> <gtest/gtest.h>)
set_target_properties(snn_test_support PROPERTIES UNITY_BUILD OFF)
target_link_libraries(snn_test_support PRIVATE snn snn_openmp snn_test_options)
set_source_files_properties(
  support.cpp PROPERTIES COMPILE_DEFINITIONS
                         "SNN_SOURCE_DIR=\"${PROJECT_SOURCE_DIR}\";SNN_BINARY_DIR=\"${PROJECT_BINARY_DIR}\"")

# snn_add_tests(FOLDER [ENVIRONMENT NAME=VALUE...] [FIRST LIBRARY])
#
# One program per folder, and one CTest entry per file: loading LibTorch takes longer than most
# tests. The FIRST library's symbols win over those of all others.
function(snn_add_tests folder)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" FIRST ENVIRONMENT)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/tests/${folder}/*.cpp)
  list(FILTER sources EXCLUDE REGEX "/null/[^/]*$")
  add_executable(${folder}_tests ${sources})
  snn_configure(${folder}_tests)
  target_link_libraries(${folder}_tests PRIVATE ${arg_FIRST})
  snn_reuse_precompiled(${folder}_tests snn_test_support)
  target_link_libraries(${folder}_tests PRIVATE snn_test_support snn_test_options)
  target_link_options(${folder}_tests PRIVATE ${OpenMP_CXX_FLAGS})
  list(FILTER sources INCLUDE REGEX "_test\\.cpp$")
  foreach(source IN LISTS sources)
    cmake_path(GET source STEM name)
    add_test(NAME ${folder}/${name} COMMAND ${folder}_tests ${name}.cpp)
    set_tests_properties(${folder}/${name} PROPERTIES ENVIRONMENT "${arg_ENVIRONMENT}")
  endforeach()
endfunction()

foreach(folder snn modules learning io apps)
  snn_add_tests(${folder})
endforeach()
# Their networks are tiny, so a second thread only waits.
snn_add_tests(contracts ENVIRONMENT OMP_NUM_THREADS=1)
target_sources(contracts_tests PRIVATE io/stand_in_device.cpp)
snn_add_neuron(io_tests HEADER ../apps/examples/own_neuron/resonator.h MODEL ResonatorModel)

# Preloaded, this gives the snn command a device on a machine that has none.
add_library(stand_in MODULE preload_stand_in.cpp io/stand_in_device.cpp)
snn_configure(stand_in)
snn_reuse_precompiled(stand_in snn_test_support)
target_link_libraries(stand_in PRIVATE snn_test_options)

get_directory_property(programs DIRECTORY ../apps BUILDSYSTEM_TARGETS)
add_dependencies(apps_tests ${programs} stand_in)
add_dependencies(io_tests ${programs})

# The kernels against plain loops. kernels/check_arm64 runs the same program on arm64.
add_executable(plain_loops kernels/plain_loops.cpp)
snn_configure(plain_loops)
target_link_libraries(plain_loops PRIVATE snn snn_internal)
add_test(NAME kernels/plain_loops COMMAND plain_loops)

# A program of its own, so that the preset "threads" builds nothing else.
add_executable(streams serving/streams.cpp)
snn_configure(streams)
snn_reuse_precompiled(streams snn_test_support)
target_link_libraries(streams PRIVATE snn snn_openmp snn_test_options)
add_test(NAME serving/streams COMMAND streams)

# The one micro-benchmark that calls private kernels.
find_package(benchmark QUIET)
if(benchmark_FOUND)
  snn_benchmark(bench/kernels.cpp snn_internal)
  target_compile_options(bench_kernels PRIVATE -ffp-contract=fast)  # for the peak of multiply-adds
endif()

# Each page's C++ blocks are compiled as a program of their own, which sees only the public headers.
# A precompiled header would hide a missing include.
find_package(Python3 REQUIRED)
file(GLOB pages CONFIGURE_DEPENDS ../README.md ../docs/*.md)
set(examples ${Python3_EXECUTABLE} ${CMAKE_CURRENT_SOURCE_DIR}/docs/examples.py)
add_library(docs_snippets OBJECT)
foreach(page IN LISTS pages)
  file(RELATIVE_PATH name ${PROJECT_SOURCE_DIR} ${page})
  string(MAKE_C_IDENTIFIER ${name} name)
  add_custom_command(
    OUTPUT ${name}.cc
    COMMAND ${examples} snippets ${page} ${name}.cc
    DEPENDS ${page} docs/examples.py)
  target_sources(docs_snippets PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/${name}.cc)
endforeach()
snn_configure(docs_snippets)
set_target_properties(docs_snippets PROPERTIES UNITY_BUILD OFF)
target_compile_options(docs_snippets PRIVATE -O0 -Wno-unused)
target_link_libraries(docs_snippets PRIVATE snn::snn)

add_test(NAME docs/links COMMAND ${examples} links)
add_test(NAME docs/reference COMMAND ${Python3_EXECUTABLE} ${CMAKE_CURRENT_SOURCE_DIR}/docs/reference.py
                                     check $<TARGET_FILE:snn_command>)
add_test(NAME docs/commands COMMAND ${examples} commands $<TARGET_FILE:snn_command>)
set_tests_properties(docs/commands PROPERTIES SKIP_RETURN_CODE 77)

add_test(NAME setup/scripts COMMAND ${Python3_EXECUTABLE} ${CMAKE_CURRENT_SOURCE_DIR}/setup/scripts.py)

if(SNN_WITH_CUDA)
  add_subdirectory(cuda)
endif()

# What users wrote against the first release. Its programs see only the public headers; they take
# the macros of the test support and of GoogleTest because g++ rejects the precompiled header otherwise.
file(GLOB sources CONFIGURE_DEPENDS release/*.cpp)
foreach(source IN LISTS sources)
  cmake_path(GET source STEM name)
  add_executable(release_${name} ${source})
  snn_configure(release_${name})
  set_target_properties(release_${name} PROPERTIES POSITION_INDEPENDENT_CODE OFF)
  target_compile_options(release_${name} PRIVATE -O0 -fPIC)
  target_compile_definitions(release_${name}
                             PRIVATE $<TARGET_PROPERTY:snn_test_support,COMPILE_DEFINITIONS>)
  target_link_libraries(release_${name} PRIVATE snn::snn snn_openmp GTest::gmock)
  target_precompile_headers(release_${name} REUSE_FROM snn_test_support)
endforeach()
snn_add_neuron(release_own_neuron HEADER release/own_neuron/resonator.h MODEL ResonatorModel)
snn_add_neuron(release_subclass_modules HEADER release/adapting.h MODEL AdaptingModel)

set(pinned ${Python3_EXECUTABLE} ${CMAKE_CURRENT_SOURCE_DIR}/pinned.py)
add_test(NAME release/modules COMMAND release_subclass_modules)
add_test(NAME release/learning COMMAND release_subclass_learning)
add_test(NAME release/commands COMMAND ${pinned} commands $<TARGET_FILE_DIR:snn_command>)
set_tests_properties(release/commands PROPERTIES SKIP_RETURN_CODE 77)
add_test(NAME release/unedited COMMAND ${pinned} files)
add_test(NAME release/find_package
         COMMAND ${CMAKE_COMMAND} -DVERSION=${PROJECT_VERSION} -DBUILD=${PROJECT_BINARY_DIR} -P
                 ${CMAKE_CURRENT_SOURCE_DIR}/package/later_versions.cmake)
