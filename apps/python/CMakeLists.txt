# The native half of the Python package. pip builds it, and installs the component `python`.
include(GNUInstallDirs)
find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
cmake_path(GET SNN_TORCH_CPU PARENT_PATH torch_lib)
find_library(torch_python torch_python PATHS ${torch_lib} NO_DEFAULT_PATH NO_CACHE REQUIRED)

# pybind11 is the copy among torch's headers, which its conversion of tensors was compiled with.
file(GLOB sources CONFIGURE_DEPENDS native/*.cpp)
Python_add_library(snn_python MODULE WITH_SOABI ${sources})
snn_configure(snn_python)
set_target_properties(snn_python PROPERTIES OUTPUT_NAME _core CXX_VISIBILITY_PRESET hidden)
target_compile_options(snn_python PRIVATE ${SNN_LIGHT_OPTIMISATION})
target_link_libraries(snn_python PRIVATE snn snn_openmp ${torch_python})

file(STRINGS ${torch_lib}/../version.py torch_version REGEX "^__version__ = ")
string(REGEX MATCH "[0-9]+\\.[0-9]+" torch_version "${torch_version}")
file(CONFIGURE OUTPUT torch_version CONTENT "${torch_version}\n")

# A wheel holds no links, so the library is installed under the name that programs ask for. They
# find LibTorch because Python has loaded it, or has told them where it is.
set_target_properties(snn_python PROPERTIES INSTALL_RPATH "$ORIGIN/${CMAKE_INSTALL_LIBDIR}")
set(in_wheel COMPONENT python EXCLUDE_FROM_ALL)
install(TARGETS snn_python LIBRARY DESTINATION libsnn ${in_wheel})
install(TARGETS snn_command RUNTIME DESTINATION libsnn/bin ${in_wheel})
install(FILES $<TARGET_FILE:snn> DESTINATION libsnn/${CMAKE_INSTALL_LIBDIR}
        RENAME $<TARGET_SONAME_FILE_NAME:snn> ${in_wheel})
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/torch_version DESTINATION libsnn ${in_wheel})
install(DIRECTORY ../configs DESTINATION libsnn/share/snn ${in_wheel})
