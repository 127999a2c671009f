// Every way in which recordings, data sets and NIR graphs read an HDF5 file, on every node of it.

#include <unistd.h>

#include <fstream>

#include "files/hdf5_file.h"
#include "files/hdf5_object.h"
#include "snn/core/error.h"
#include "snn/io/recording.h"

namespace {

// Whether `read` gets through. A refusal is a good outcome too.
template <class Read>
bool exercise(const Read& read) {
  try {
    read();
    return true;
  } catch (const snn::FileError&) {
    return false;
  }
}

// The fuzzer cannot see into the sandbox, so what libhdf5 survived there is read again here.
void read_data_set(const std::filesystem::path& file, const snn::Hdf5Node& node) {
  const auto here = [&] { return snn::Hdf5Object(snn::Hdf5Object(file), node.path()); };
  const int64_t rows = node.shape().empty() ? 1 : node.shape()[0];
  if (node.is_text()) {
    if (exercise([&] { node.texts(); })) here().texts();
  } else if (const auto fields = node.fields(); !fields.empty()) {
    if (exercise([&] { node.rows(0, rows, fields[0]); })) here().rows(0, rows, fields[0]);
  } else if (exercise([&] { node.numbers(); })) {
    here().rows(0, rows, "");
  } else if (exercise([&] { node.ragged_row(0); })) {
    here().ragged_row(0);
  }
}

// Groups can form cycles, so only so many nodes are visited.
void visit(const std::filesystem::path& file, const snn::Hdf5Node& node, int& nodes_left) {
  if (!node.is_group()) return read_data_set(file, node);
  for (const auto& name : node.names()) {
    if (--nodes_left > 0) exercise([&] { visit(file, node[name], nodes_left); });
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  const auto path = std::filesystem::temp_directory_path() / snn::concat("fuzz", getpid(), ".h5");
  std::ofstream(path, std::ios::binary)
      .write(reinterpret_cast<const char*>(data), static_cast<std::streamsize>(size));
  int nodes_left = 200;
  exercise([&] { visit(path, snn::Hdf5Node(path), nodes_left); });
  exercise([&] { snn::read_recording(path); });
  std::filesystem::remove(path);
  return 0;
}
