#include "data/array_roles.h"

#include <iomanip>
#include <set>

#include "data/file_catalog.h"
#include "files/files.h"
#include "files/text.h"

namespace snn {
namespace {

namespace fs = std::filesystem;
using NameWords = std::vector<std::string>;
using ArrayRole = std::optional<StoredArray> ArrayChunk::*;

struct RoleWords {
  ArrayRole role;
  std::optional<std::string> ArrayNames::*given;
  NameWords usual;
};

// In the order of precedence: "data_labels" are labels, and "x_lengths" are lengths.
const std::array<RoleWords, 5> kRoleWords = {
    {{&ArrayChunk::groups, &ArrayNames::groups, {}},
     {&ArrayChunk::mask, &ArrayNames::mask, {"mask", "masks"}},
     {&ArrayChunk::lengths, &ArrayNames::lengths, {"length", "lengths", "len", "lens"}},
     {&ArrayChunk::targets,
      &ArrayNames::targets,
      {"y", "ys", "label", "labels", "target", "targets", "class", "classes", "output", "outputs"}},
     {&ArrayChunk::inputs,
      &ArrayNames::inputs,
      {"x", "xs", "input", "inputs", "data", "features", "image", "images", "imgs", "signal",
       "signals", "samples", "sequences", "spikes", "frames"}}}};

bool has_any(const NameWords& words, const NameWords& wanted) {
  return std::ranges::find_first_of(words, wanted) != words.end();
}

// The parts of an array's path and key, from the innermost, each as words without those for splits.
struct ArrayPlace {
  std::vector<NameWords> parts;
  Portion portion = Portion::open;

  ArrayPlace(const StoredArray& array, const fs::path& root) {
    fs::path path =
        array.file == root ? array.file.filename() : array.file.lexically_relative(root);
    path.replace_extension();
    std::string key = array.name;
    std::ranges::replace(key, '.', '/');
    if (!key.empty()) path /= key;
    for (const fs::path& part : path) {
      NameWords words = words_of(part.native());
      std::erase_if(words, [&](const std::string& word) {
        // A file that is named alone is all the data, whatever its name.
        const bool own_name = array.file == root && parts.empty();
        if (portion_named(word) != Portion::open && !own_name) portion = portion_named(word);
        return portion_named(word) != Portion::open;
      });
      parts.insert(parts.begin(), std::move(words));
    }
    // A key with words of its own says what an array is, and the file's name does not.
    const bool keyed = !key.empty() && !parts[0].empty() && parts[0][0] != "arr";
    telling = keyed ? 1 + static_cast<size_t>(std::ranges::count(key, '/')) : parts.size();
  }

  // Null if it has none.
  ArrayRole role(const ArrayNames& names) const {
    for (size_t k = 0; k < telling; ++k) {
      for (const RoleWords& one : kRoleWords) {
        if (!(names.*one.given)) continue;
        NameWords given = words_of(*(names.*one.given));
        std::erase_if(given, [](auto& word) { return portion_named(word) != Portion::open; });
        if (parts[k] == given) return one.role;
      }
      for (const RoleWords& one : kRoleWords) {
        if (!has_any(parts[k], one.usual)) continue;
        if (!(names.*one.given)) return one.role;
        if (one.role != &ArrayChunk::inputs) return {};
      }
    }
    return {};
  }

  // What tells its chunk from others of the same split: numbers, and the file if it has several
  // arrays.
  std::string chunk(const StoredArray& array, bool alone) const {
    std::string key = concat(static_cast<int>(portion), alone ? "" : array.file.string());
    for (size_t k = parts.size(); k-- > 0;) {
      for (const std::string& word : parts[k]) {
        if (parse_number(word)) key += concat(" ", std::setw(12), word);
      }
    }
    return key;
  }

  size_t telling = 0;  // how many of the parts may give its role
};

// `np.savez(file, x, y)` gives no names.
void name_unnamed(std::vector<StoredArray>& arrays) {
  if (arrays.size() != 2 || arrays[0].name != "arr_0" || arrays[1].name != "arr_1") return;
  arrays[0].name = "x";
  arrays[1].name = "y";
}

bool holds_class_names(const StoredArray& array, const NameWords& words) {
  return !array.row && (words == NameWords{"classes"} ||
                        (has_any(words, {"names", "list"}) && has_any(words, kRoleWords[3].usual)));
}

}  // namespace

bool names_targets(std::string_view name) { return has_any(words_of(name), kRoleWords[3].usual); }

std::vector<fs::path> array_files(const fs::path& path, std::vector<std::string>* strays) {
  if (!fs::is_directory(path)) return {path};
  std::vector<fs::path> files;
  for (const std::string& file : files_below(path).files) {
    if (has_array_extension(file)) {
      files.push_back(path / file);
    } else if (strays) {
      strays->push_back(file);
    }
  }
  return files;
}

SortedArrays sort_arrays(const fs::path& path, const ArrayNames& names, bool labelled) {
  constexpr uintmax_t kMostHeld = uintmax_t{256} << 20;
  std::vector<std::string> strays, all_names;
  const auto files = array_files(path, &strays);
  SortedArrays sorted;
  std::map<std::string, ArrayChunk> chunks;
  uintmax_t bytes = 0;
  for (const fs::path& file : files) {
    std::error_code unreadable;  // which the reader reports
    auto arrays = arrays_in(file, (bytes += fs::file_size(file, unreadable)) <= kMostHeld);
    name_unnamed(arrays);
    if (!labelled && arrays.size() == 1) return {{{.inputs = arrays[0]}}, {}};
    const auto has_role = [&](ArrayRole role) {
      return std::ranges::any_of(
          arrays, [&](auto& array) { return ArrayPlace(array, path).role(names) == role; });
    };
    const bool alone = !has_role(&ArrayChunk::inputs) || !has_role(&ArrayChunk::targets);
    for (StoredArray& array : arrays) {
      const ArrayPlace place(array, path);
      const ArrayRole role = place.role(names);
      const std::string name = array.name.empty() ? file.filename().string() : array.name;
      all_names.push_back(name);
      if (holds_class_names(array, place.parts[0]) &&
          (array.size < 2 ||
           std::set(array.texts.begin(), array.texts.end()).size() == array.texts.size())) {
        sorted.class_names = array.texts;
      } else if (!role || has_any(place.parts[0], {"names"})) {
        strays.push_back(name);
      } else {
        ArrayChunk& chunk = chunks[place.chunk(array, alone)];
        if (chunk.*role) {
          throw FileError((chunk.*role)->label(), " and ", array.label(),
                          " could serve the same purpose; name the one to use under '",
                          role == &ArrayChunk::inputs    ? "inputs"
                          : role == &ArrayChunk::targets ? "target"
                          : role == &ArrayChunk::mask    ? "mask"
                                                         : "lengths",
                          "'");
        }
        chunk.portion = place.portion;
        chunk.*role = std::move(array);
      }
    }
  }
  for (auto& [key, chunk] : chunks) {
    if (!chunk.inputs && chunk.targets)
      throw FileError(chunk.targets->label(), ": found no inputs for these targets among ",
                      some_of(all_names, 12), "; name them under 'inputs'");
    if (!chunk.inputs) continue;
    if (labelled && !chunk.targets && chunk.portion == Portion::test) {
      warn_once(chunk.inputs->label() + ": skipped, since it has no targets to test against");
    } else if (labelled && !chunk.targets) {
      throw FileError(chunk.inputs->label(), ": found no targets for these inputs among ",
                      some_of(all_names, 12), "; name them under 'target'");
    } else {
      sorted.chunks.push_back(std::move(chunk));
    }
  }
  if (sorted.chunks.empty()) {
    throw FileError(path.string(),
                    ": found no arrays with names such as x and y, or x_train and y_train",
                    all_names.empty() ? "" : ", among " + some_of(all_names, 12),
                    "; name them under 'inputs' and 'target'");
  }
  if (labelled) warn_of_strays(path, "an array of inputs or targets", strays);
  return sorted;
}

}  // namespace snn
