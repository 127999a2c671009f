#pragma once

#include "data/file_catalog.h"

namespace snn {

/// A kind of file that holds one sample.
struct SampleKind {
  const char* layout;  ///< the data set of such files
  const char* noun;    ///< "an image"
  bool (*has_extension)(const std::filesystem::path&);
};
/// Images, audio, events and arrays. An extension may belong to several.
extern const SampleKind kImageFiles, kAudioFiles, kEventFiles, kArrayFiles;

/// The files of that kind. Notes have the extensions of tables, so text counts only if most are
/// text.
FolderTree sample_files(FolderTree tree, const SampleKind& kind,
                        std::vector<std::string>* strays = nullptr);

/// The field of a catalog that has a usual name for a label, or else its only one; "" if neither.
std::string usual_label(const FileCatalog& catalog);

/// The values of an array or a table of numbers in a file that holds one sample, as they are
/// stored.
Tensor read_stored_sample(const std::filesystem::path& file);

}  // namespace snn
