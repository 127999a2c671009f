# A user's project with two neurons of their own, which never mentions CUDA.
cmake_minimum_required(VERSION 3.25)
project(own_neuron CXX)
find_package(snn 0.1 REQUIRED)

add_executable(mine ${EXAMPLES}/own_neuron.cpp)
target_link_libraries(mine PRIVATE snn::snn)
snn_add_neuron(mine HEADER ${EXAMPLES}/own_neuron/resonator.h MODEL ResonatorModel)
snn_add_neuron(mine HEADER host_only.h MODEL HostOnlyModel)
