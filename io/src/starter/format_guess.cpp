#include "starter/format_guess.h"

#include <set>

#include "data/array_roles.h"
#include "data/folder_sources.h"
#include "data/table_rows.h"
#include "events/formats/event_formats.h"
#include "files/files.h"
#include "files/text.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

// The layouts that the names of their files give away; "" for none.
std::string published_layout(const fs::path& root, const FolderTree& tree) {
  const auto any_file = [&](auto is_it) {
    return std::ranges::any_of(tree.files,
                               [&](const std::string& file) { return is_it(lower_case(file)); });
  };
  if (any_file([](const auto& file) {
        return file.starts_with("train-images") && file.find("idx3") != file.npos;
      }))
    return "IDX";
  if (find_named(root, {"data_batch_1.bin", "cifar-10-batches-bin", "cifar-100-binary",
                        "fine_label_names.txt"}))
    return "CIFAR";
  if (find_named(root, {"shd_train.h5"})) return "SHD";
  const auto is_gesture = [](const std::string& file) {
    const bool of_user = (file.starts_with("user") || file.starts_with("dvsgesture/user")) &&
                         file.find('_') != file.npos;
    return file == "dvs_gestures_events.hdf5" || (of_user && file.ends_with("_labels.csv")) ||
           (of_user && file.ends_with(".npy") &&
            (file.find("_led/") != file.npos || file.find("_fluorescent/") != file.npos));
  };
  return any_file(is_gesture) ? "DVSGesture" : "";
}

FolderTree files_where(FolderTree tree, bool (*wanted)(const fs::path&)) {
  std::erase_if(tree.files,
                [&](const std::string& file) { return !wanted(file) || is_notes(file); });
  return tree;
}

// Folders that each have splits with labels of their own, or files of different kinds.
void refuse_several_sets(const fs::path& root, const FolderTree& tree) {
  std::set<std::string> sets;
  for (const std::string& file : tree.files) {
    const std::string top = file.substr(0, file.find('/')),
                      rest = file.substr(std::min(top.size() + 1, file.size()));
    if (portion_of_path(top + "/x") != Portion::open || portion_of_path(rest) != Portion::train)
      continue;
    if (std::ranges::count(rest, '/') > 1 || names_targets(fs::path(rest).stem().native()))
      sets.insert(top);
  }
  if (sets.size() < 2) return;
  throw FileError(root.string(), " holds several data sets: ", some_of({sets.begin(), sets.end()}),
                  "; name the folder of one");
}

bool are_recordings(const fs::path& root, const FolderTree& samples, const Description& format) {
  constexpr size_t kTried = 4;
  const EventHints hints{.columns = format.value("columns", ""),
                         .time_unit = format.value("time_unit", "")};
  try {
    for (size_t k = 0; k < kTried; ++k) {
      const fs::path file = root / samples.files[k * samples.files.size() / kTried];
      if (!has_event_extension(file) || read_recording(file, hints).events.empty()) return false;
    }
    return true;
  } catch (const Error&) {
    return false;
  }
}

// Whether some arrays are the targets of others, so that no file's name is its label.
bool arrays_have_targets(const fs::path& root, const FolderTree& arrays) {
  const auto named = std::ranges::count_if(arrays.files, [](const std::string& file) {
    return names_targets(fs::path(file).replace_extension().native());
  });
  if (named > 0 && named < std::ssize(arrays.files)) return true;
  const auto first = arrays_in(root / arrays.files[0], false);
  return first.size() > 1 && std::ranges::any_of(first, [](const StoredArray& array) {
           return names_targets(array.name) || array.name == "arr_1";
         });
}

// One array of rows can only be a series.
bool is_series_array(const fs::path& file) {
  const auto arrays = arrays_in(file, false);
  return arrays.size() == 1 && arrays[0].shape.size() <= 1;
}

// The pieces of a large table have one length, but for the last.
bool are_sequences(const std::vector<fs::path>& files) {
  constexpr size_t kTried = 8;
  std::set<int64_t> lengths;
  for (size_t k = 0; k < kTried && files.size() >= kTried; ++k) {
    const auto arrays = arrays_in(files[k * files.size() / kTried], false);
    if (arrays.size() < 2 ||
        std::ranges::any_of(arrays, [](auto& one) { return one.shape.size() > 1; }))
      return false;
    lengths.insert(std::ranges::max(arrays, {}, &StoredArray::size).size);
  }
  return lengths.size() * 2 > kTried;
}

bool is_only_for_events(const fs::path& file) {
  return has_event_extension(file) && !kArrayFiles.has_extension(file);
}

// The layout of a folder; "Table" for a table or a series.
std::string layout_of_folder(const fs::path& root, const FolderTree& tree,
                             const Description& given) {
  constexpr size_t kFewFiles = 6;
  if (std::string known = published_layout(root, tree); !known.empty()) return known;
  refuse_several_sets(root, tree);
  const FolderTree arrays = files_where(tree, has_array_extension),
                   tables = files_where(tree, has_table_extension);
  std::vector<std::pair<size_t, std::string>> counts = {
      {files_where(tree, kImageFiles.has_extension).files.size(), kImageFiles.layout},
      {files_where(tree, kAudioFiles.has_extension).files.size(), kAudioFiles.layout},
      {files_where(tree, is_only_for_events).files.size(), kEventFiles.layout},
      {arrays.files.size(), kArrayFiles.layout}};
  std::ranges::sort(counts, std::greater());
  if (counts[1].first > kFewFiles && counts[1].first * 2 > counts[0].first) {
    throw FileError(root.string(), " could be read as ", counts[0].second, " (", counts[0].first,
                    " files) or as ", counts[1].second, " (", counts[1].first,
                    "); choose with --format, or name the folder of one data set");
  }
  const bool media = counts[0].second != kArrayFiles.layout && counts[0].first > 0;
  if (media && (counts[0].first > kFewFiles || arrays.files.size() + tables.files.size() == 0) &&
      counts[0].first * 2 > tables.files.size())
    return counts[0].second;
  if (!arrays.files.empty() && !given.contains("pattern") && !given.contains("index") &&
      (given.contains("inputs") || arrays_have_targets(root, arrays)))
    return "Arrays";
  const FolderTree& most = arrays.files.size() >= tables.files.size() ? arrays : tables;
  const bool in_class_folders = std::ranges::count_if(most.files, [](const std::string& file) {
                                  return file.find('/') != file.npos;
                                }) > 1;
  if (most.files.size() > kFewFiles || in_class_folders)
    return are_recordings(root, most, given) ? kEventFiles.layout : kArrayFiles.layout;
  if (!tables.files.empty()) return "Table";
  if (!arrays.files.empty()) return "Arrays";
  throw FileError(root.string(), ": found no images, audio, event files, arrays or tables",
                  tree.files.empty() ? "" : ", only " + some_of(tree.files));
}

}  // namespace

FormatGuess guess_format(const fs::path& path, const Description& given) {
  const Muted muted;
  std::error_code unreachable;
  if (!fs::exists(path, unreachable))
    throw FileError(path.string(), ": there is no such file or folder");
  FormatGuess guess{{{"type", given.value("type", "")}}};
  guess.format.update(given);
  const FolderTree tree = fs::is_directory(path) ? files_below(path) : FolderTree();
  std::string type = guess.type();
  if (type.empty() && fs::is_directory(path)) {
    type = layout_of_folder(path, tree, given);
  } else if (type.empty() && has_array_extension(path)) {
    type = is_series_array(path) ? "Series" : "Arrays";
  } else if (type.empty()) {
    if (kImageFiles.has_extension(path) || kAudioFiles.has_extension(path) ||
        (is_only_for_events(path) && extension_of(path) != ".dat")) {
      throw FileError(path.string(),
                      ": one such file is no data set; name the folder with all of them");
    }
    if (extension_of(path) == ".mat")
      throw FileError(path.string(),
                      ": MATLAB's files are not read; save the arrays as .npz or HDF5");
    type = "Table";
  }
  if (type != "Table") guess.format["type"] = type;
  if (type == "Table" || type == "Series") guess_table(path, guess);
  if (type == "Arrays" && are_sequences(array_files(path))) {
    const auto arrays = arrays_in(array_files(path)[0], false);
    const bool rows = std::ranges::any_of(arrays, [](auto& one) { return !one.shape.empty(); });
    guess.offer("layout", rows ? "tc" : "t",
                "each file is a sequence; if each of its rows is a sample, use --layout c");
  }
  for (const SampleKind* kind : {&kImageFiles, &kAudioFiles, &kEventFiles, &kArrayFiles}) {
    if (type != kind->layout) continue;
    if (!fs::is_directory(path)) throw FileError(path.string(), ": ", type, " needs a folder");
    guess_labels(path, tree, sample_files(tree, *kind), guess);
  }
  return guess;
}

}  // namespace snn
