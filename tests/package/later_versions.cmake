# Checks that find_package(snn 0.1) finds later versions. Each is BUILD's own version file, with
# another number in place of VERSION.
file(READ ${BUILD}/snnConfigVersion.cmake version_file)
foreach(later ${VERSION} 0.2.0 1.0.0 3.4.5)
  set(snn_DIR ${BUILD}/later_versions/${later})
  string(REPLACE ${VERSION} ${later} text "${version_file}")
  file(WRITE ${snn_DIR}/snnConfigVersion.cmake "${text}")
  file(WRITE ${snn_DIR}/snnConfig.cmake "")
  find_package(snn 0.1 REQUIRED CONFIG NO_DEFAULT_PATH)
  if(NOT snn_VERSION STREQUAL later)
    message(FATAL_ERROR "found version ${snn_VERSION} instead of ${later}")
  endif()
endforeach()
