// Every way in which data sets and NIR graphs read an HDF5 file, on every node of it.

#include <unistd.h>

#include <fstream>

#include "files/hdf5_file.h"
#include "snn/core/error.h"

namespace {

template <class Read>
void exercise(const Read& read) {
  try {
    read();
  } catch (const snn::FileError&) {  // NOLINT(bugprone-empty-catch): a refusal is a good outcome
  }
}

// Groups can form cycles, so only so many nodes are visited.
void visit(const snn::Hdf5Node& node, int& nodes_left) {
  if (!node.is_group()) {
    exercise([&] { node.texts(); });
    exercise([&] { node.numbers(); });
    exercise([&] { node.ragged_row(0); });
    return;
  }
  for (const auto& name : node.names()) {
    if (--nodes_left > 0) exercise([&] { visit(node[name], nodes_left); });
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  const auto path = std::filesystem::temp_directory_path() / snn::concat("fuzz", getpid(), ".h5");
  std::ofstream(path, std::ios::binary)
      .write(reinterpret_cast<const char*>(data), static_cast<std::streamsize>(size));
  int nodes_left = 200;
  exercise([&] { visit(snn::Hdf5Node(path), nodes_left); });
  std::filesystem::remove(path);
  return 0;
}
