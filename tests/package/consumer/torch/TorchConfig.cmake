# Stands in for LibTorch's own package file, which needs a CUDA toolkit. Like that file, it defines
# the target `torch`.
add_library(torch INTERFACE IMPORTED)
target_include_directories(torch INTERFACE ${TORCH_ROOT}/include
                                           ${TORCH_ROOT}/include/torch/csrc/api/include)
target_link_libraries(torch INTERFACE ${TORCH_ROOT}/lib/libtorch_cpu.so ${TORCH_ROOT}/lib/libc10.so)
