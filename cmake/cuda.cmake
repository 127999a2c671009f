# Adds the CUDA kernels and LibTorch's CUDA half to the library. No other source changes with them:
# each kernel registers its launcher as the library loads.
set(CMAKE_CUDA_ARCHITECTURES 75-real 80-real 86-real 89-real 90-real 100-real 110-real 120
    CACHE STRING "The GPU generations that kernels are compiled for")
enable_language(CUDA)

file(GLOB cuda_sources CONFIGURE_DEPENDS snn/src/cuda/*.cu modules/src/cuda/*.cu learning/src/cuda/*.cu)
add_library(snn_cuda OBJECT ${cuda_sources})
set_target_properties(snn_cuda PROPERTIES CUDA_STANDARD 17 POSITION_INDEPENDENT_CODE ON)
target_include_directories(snn_cuda PRIVATE $<TARGET_PROPERTY:snn_learning_headers,INTERFACE_INCLUDE_DIRECTORIES>)
target_compile_options(snn_cuda PRIVATE ${SNN_CUDA_FLAGS} $<$<BOOL:${SNN_WERROR}>:-Xptxas=-Werror>)
target_link_libraries(snn PRIVATE snn_cuda)
if(SNN_CCACHE AND NOT CMAKE_CUDA_COMPILER_LAUNCHER)
  set_target_properties(snn_cuda PROPERTIES CUDA_COMPILER_LAUNCHER "${CMAKE_CXX_COMPILER_LAUNCHER}")
endif()

# The kernels call the CUDA runtime that LibTorch loads, which may be newer than the toolkit's.
# `snn_add_neuron` reads the architectures, also from an installed package.
set_target_properties(
  snn PROPERTIES CUDA_RUNTIME_LIBRARY None
                 SNN_CUDA_ARCHITECTURES "${CMAKE_CUDA_ARCHITECTURES}"
                 EXPORT_PROPERTIES SNN_CUDA_ARCHITECTURES)

if(NOT TARGET torch)
  # Nothing names a symbol of torch_cuda, and the driver that it needs may be missing here.
  target_link_libraries(snn PRIVATE -Wl,--push-state,--no-as-needed ${snn_torch_lib}/libtorch_cuda.so
                                    ${snn_torch_lib}/libc10_cuda.so -Wl,--pop-state)
  target_link_options(snn PUBLIC -Wl,--allow-shlib-undefined)
endif()
