# Finds every dependency. Sets SNN_PRIVATE_LIBRARIES, and SNN_FEATURES to the macros that tell the
# sources which optional ones are present.
include(${CMAKE_CURRENT_LIST_DIR}/libtorch.cmake)
find_package(nlohmann_json 3.11 REQUIRED GLOBAL)
find_package(hwy REQUIRED)
find_library(SNN_YAML yaml REQUIRED)
find_package(ZLIB REQUIRED)
find_library(SNN_PNG png REQUIRED)
find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(compression REQUIRED IMPORTED_TARGET libdeflate liblz4 libzstd)
set(SNN_PRIVATE_LIBRARIES hwy::hwy ${SNN_YAML} ZLIB::ZLIB PkgConfig::compression
                          ${SNN_PNG} Threads::Threads)
set(SNN_FEATURES SNN_VERSION="${PROJECT_VERSION}")

# Lets HDF5 files use a compression, if its library is found.
macro(snn_find_hdf5_filter name library header)
  find_library(SNN_${name} ${library})
  find_path(SNN_${name}_INCLUDE ${header} PATH_SUFFIXES lib${library})
  if(SNN_${name} AND SNN_${name}_INCLUDE)
    list(APPEND SNN_PRIVATE_LIBRARIES ${SNN_${name}})
    set(filters ${PROJECT_SOURCE_DIR}/io/src/files/hdf5_filters.cpp)
    set_property(SOURCE ${filters} APPEND PROPERTY COMPILE_DEFINITIONS SNN_WITH_${name})
    if(NOT SNN_${name}_INCLUDE IN_LIST CMAKE_CXX_IMPLICIT_INCLUDE_DIRECTORIES)
      set_property(SOURCE ${filters} APPEND PROPERTY INCLUDE_DIRECTORIES ${SNN_${name}_INCLUDE})
    endif()
  endif()
endmacro()

if(SNN_WITH_HDF5)
  find_package(HDF5 COMPONENTS C)
  if(HDF5_FOUND)
    list(APPEND SNN_PRIVATE_LIBRARIES HDF5::HDF5)
    list(APPEND SNN_FEATURES SNN_WITH_HDF5)
    snn_find_hdf5_filter(BLOSC blosc blosc.h)
    snn_find_hdf5_filter(LZF lzf lzf.h)
  endif()
endif()

if(SNN_WITH_JPEG)
  pkg_check_modules(jpeg IMPORTED_TARGET libjpeg)
  if(jpeg_FOUND)
    list(APPEND SNN_PRIVATE_LIBRARIES PkgConfig::jpeg)
    list(APPEND SNN_FEATURES SNN_WITH_JPEG)
  endif()
endif()

if(SNN_WITH_AUDIO)
  pkg_check_modules(sndfile IMPORTED_TARGET sndfile)
  if(sndfile_FOUND)
    list(APPEND SNN_PRIVATE_LIBRARIES PkgConfig::sndfile)
    list(APPEND SNN_FEATURES SNN_WITH_AUDIO)
  endif()
endif()

if(SNN_WITH_MPI)
  set(MPI_CXX_SKIP_MPICXX ON)
  find_package(MPI COMPONENTS CXX)
  if(MPI_FOUND)
    list(APPEND SNN_PRIVATE_LIBRARIES MPI::MPI_CXX)
    list(APPEND SNN_FEATURES SNN_WITH_MPI)
  endif()
endif()

# at::parallel_for is an OpenMP region in a header, and there must be one runtime in the process.
# g++ shares LibTorch's libgomp. Code from clang needs libomp, which also has libgomp's entry
# points: programs link it directly, so that it comes first and serves LibTorch as well.
find_package(OpenMP REQUIRED COMPONENTS CXX)
add_library(snn_openmp INTERFACE)
target_compile_options(snn_openmp INTERFACE $<$<COMPILE_LANGUAGE:CXX>:${OpenMP_CXX_FLAGS}>)
if(OpenMP_omp_LIBRARY)
  target_link_libraries(
    snn::torch INTERFACE "-Wl,--push-state,--no-as-needed" ${OpenMP_omp_LIBRARY} "-Wl,--pop-state")
endif()
