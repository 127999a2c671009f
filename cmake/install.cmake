# A relocatable package: the library, its headers, the command, its configs, and find_package(snn).
# LibTorch is not part of it.
include(GNUInstallDirs)
include(CMakePackageConfigHelpers)

set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/snn)
set_target_properties(
  snn PROPERTIES VERSION ${PROJECT_VERSION}
                 SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR})
install(TARGETS snn EXPORT snn INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
list(TRANSFORM public_folders APPEND /snn OUTPUT_VARIABLE header_folders)
install(DIRECTORY ${header_folders} DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(EXPORT snn NAMESPACE snn:: FILE snnTargets.cmake DESTINATION ${package_dir})

# Programs look for LibTorch in libtorch/ inside the package, and then where it was at build time.
set(programs snn)
if(TARGET snn_command)
  list(APPEND programs snn_command)
  install(TARGETS snn_command)
  install(DIRECTORY apps/configs DESTINATION share/snn)
endif()
set_target_properties(
  ${programs}
  PROPERTIES INSTALL_RPATH "$ORIGIN/../${CMAKE_INSTALL_LIBDIR};$ORIGIN/../libtorch/lib"
             INSTALL_RPATH_USE_LINK_PATH ON)
install(FILES README.md DESTINATION ${CMAKE_INSTALL_DOCDIR})
install(DIRECTORY docs DESTINATION ${CMAKE_INSTALL_DOCDIR})

configure_package_config_file(cmake/snnConfig.cmake.in snnConfig.cmake
                              INSTALL_DESTINATION ${package_dir})
# A program that asks for one version builds with every later one.
write_basic_package_version_file(snnConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES ${PROJECT_BINARY_DIR}/snnConfig.cmake ${PROJECT_BINARY_DIR}/snnConfigVersion.cmake
              cmake/libtorch.cmake cmake/neuron.cmake DESTINATION ${package_dir})

if(PROJECT_IS_TOP_LEVEL)
  set(CPACK_GENERATOR TGZ)
  include(CPack)
endif()
