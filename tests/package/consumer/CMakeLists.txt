# A user's project. It fetches snn if SNN_GIT is set, and otherwise finds it.
cmake_minimum_required(VERSION 3.25)
project(consumer CXX)

if(Torch_DIR)
  find_package(Torch REQUIRED)
endif()

if(SNN_GIT)
  include(FetchContent)
  FetchContent_Declare(snn GIT_REPOSITORY ${SNN_GIT} GIT_TAG ${SNN_COMMIT})
  FetchContent_MakeAvailable(snn)
else()
  find_package(snn 0.1 REQUIRED)
endif()

add_executable(consumer main.cpp)
target_link_libraries(consumer PRIVATE snn::snn)
