#pragma once

#include "snn/io/recording.h"

namespace snn {

struct ClassFolder {
  std::filesystem::path folder;
  std::vector<std::filesystem::path> files;
};

/// The subfolders of `root`, each with its recordings, in `list_folder`'s order. Stray files, such
/// as a README, are skipped with a warning. A damaged recording is no stray file: it is listed, and
/// is an error when it is read.
std::vector<ClassFolder> recordings_by_class(const std::filesystem::path& root,
                                             const EventHints& hints);

}  // namespace snn
