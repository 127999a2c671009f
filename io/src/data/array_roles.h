#pragma once

#include "data/sample_source.h"
#include "data/stored_arrays.h"

namespace snn {

/// Arrays that describe the same samples, row by row.
struct ArrayChunk {
  Portion portion = Portion::open;
  std::optional<StoredArray> inputs, targets, mask, lengths, groups;
};

/// The names of arrays whose role cannot be told from the usual words. The word for a split is not
/// part of them: "signal" finds "train_signal" too.
struct ArrayNames {
  std::optional<std::string> inputs, targets, mask, lengths, groups;
};

struct SortedArrays {
  std::vector<ArrayChunk> chunks;
  std::vector<std::string> class_names;
};

/// The array files at or below `path`.
std::vector<std::filesystem::path> array_files(const std::filesystem::path& path,
                                               std::vector<std::string>* strays = nullptr);

/// The arrays in a file or a folder, sorted by the words in their keys and paths: "x_train.npy", or
/// "labels" in "test/part2.npz". What has no role is skipped with a warning. Unless `labelled`,
/// only inputs and lengths are looked for, and a lone array is the inputs whatever its name.
SortedArrays sort_arrays(const std::filesystem::path& path, const ArrayNames& names, bool labelled);

/// Whether a name has a usual word for targets.
bool names_targets(std::string_view name);

}  // namespace snn
