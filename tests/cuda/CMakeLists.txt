# What can be checked of the CUDA build without a GPU, and one test that needs a GPU.

# The null runtime has the driver's name, so it stays out of every other program's search path.
file(GLOB sources CONFIGURE_DEPENDS null/*.cpp)
add_library(null_cuda SHARED ${sources})
snn_configure(null_cuda)
set_target_properties(null_cuda PROPERTIES OUTPUT_NAME cuda SOVERSION 1
                                           LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/null_cuda)
target_include_directories(null_cuda SYSTEM PRIVATE ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})

# Without LibTorch's cache, each tensor is an allocation of its own, whose end and freeing show.
set(null_environment TORCH_CUDNN_V8_API_DISABLED=1 PYTORCH_NO_CUDA_MEMORY_CACHING=1 OMP_NUM_THREADS=1)
snn_add_tests(cuda ENVIRONMENT ${null_environment} FIRST null_cuda)
snn_add_neuron(cuda_tests HEADER ../../apps/examples/own_neuron/resonator.h MODEL ResonatorModel)
target_sources(cuda_tests PRIVATE ../contracts/random_network.cpp)
target_include_directories(cuda_tests SYSTEM PRIVATE ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
add_dependencies(cuda_tests snn_command)

add_test(NAME cuda/kernels
         COMMAND ${Python3_EXECUTABLE} ${CMAKE_CURRENT_SOURCE_DIR}/check_kernels.py
                 "--architectures=${CMAKE_CUDA_ARCHITECTURES}" --nvcc ${CMAKE_CUDA_COMPILER}
                 $<TARGET_FILE:snn> $<TARGET_FILE:example_own_neuron>)
add_test(NAME cuda/check_kernels_test
         COMMAND ${Python3_EXECUTABLE} -B ${CMAKE_CURRENT_SOURCE_DIR}/check_kernels_test.py ${CMAKE_CUDA_COMPILER})
set_tests_properties(cuda/kernels cuda/check_kernels_test PROPERTIES SKIP_RETURN_CODE 77)

add_test(NAME gpu COMMAND io_tests --gtest_filter=Devices/*/cuda)
set_tests_properties(gpu PROPERTIES SKIP_REGULAR_EXPRESSION "needs a GPU")
