#include "data/file_catalog.h"

#include <iomanip>
#include <set>

#include "data/formats/table_columns.h"
#include "files/files.h"
#include "files/text.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

void walk_folder(const fs::path& folder, const std::string& prefix, FolderTree& tree) {
  constexpr int kMaxDepth = 16;
  if (std::ranges::count(prefix, '/') > kMaxDepth) {
    throw FileError(folder.string(), ": past the limit of ", kMaxDepth,
                    " levels of folders; does a link lead back to its own folder?");
  }
  const auto entries = list_folder(folder);
  if (entries.empty() && !prefix.empty())
    tree.empty_folders.push_back(prefix.substr(0, prefix.size() - 1));
  for (const fs::path& entry : entries) {
    std::error_code unreadable;  // which the reader of the file reports
    if (fs::is_directory(entry, unreadable)) {
      walk_folder(entry, prefix + entry.filename().string() + '/', tree);
    } else {
      tree.files.push_back(prefix + entry.filename().string());
    }
  }
}

// A class may be called "test tube", so a folder's other words must be usual ones too.
Portion portion_of_folder(const std::string& name) {
  static const std::set<std::string> kFillers = {"set", "data",   "dataset", "split",
                                                 "seg", "images", "image",   "imgs",
                                                 "img", "audio",  "files",   "samples"};
  Portion portion = Portion::open;
  for (const std::string& word : words_of(name)) {
    portion = std::max(portion, portion_named(word));
    if (portion_named(word) == Portion::open && !kFillers.contains(word) && !parse_number(word))
      return Portion::open;
  }
  return portion;
}

// The folders of a path that name no split.
std::vector<std::string> plain_folders(const fs::path& folder) {
  std::vector<std::string> names;
  for (const fs::path& part : folder) {
    if (portion_of_folder(part) == Portion::open) names.push_back(part);
  }
  return names;
}

// Finds files by any of the ways in which an index may name them.
class FileFinder {
 public:
  explicit FileFinder(const std::vector<std::string>& files) {
    for (size_t i = 0; i < files.size(); ++i) {
      const Portion portion = portion_of_path(files[i]);
      for (size_t from = 0; from != std::string::npos;) {
        const fs::path tail = files[i].substr(from);
        for (const std::string& name :
             {tail.string(), fs::path(tail).replace_extension().string()}) {
          add(name, i, from == 0);
          if (portion != Portion::open)
            add(concat(static_cast<int>(portion), '\0', name), i, false);
        }
        from = files[i].find('/', from);
        if (from != std::string::npos) ++from;
      }
    }
  }

  static constexpr int64_t kNone = -1, kSeveral = -2;

  // An index may have been written elsewhere, with longer paths.
  int64_t find(std::string name, Portion portion) const {
    std::ranges::replace(name, '\\', '/');
    for (size_t from = 0;; ++from) {
      for (const std::string& key :
           {concat(static_cast<int>(portion), '\0', name.substr(from)), name.substr(from)}) {
        if (const auto found = files_.find(key); found != files_.end()) return found->second.first;
      }
      from = name.find('/', from);
      if (from == std::string::npos) return kNone;
    }
  }

 private:
  void add(const std::string& name, size_t file, bool whole) {
    const auto [at, added] = files_.try_emplace(name, file, whole);
    if (added || at->second.first == static_cast<int64_t>(file) || (at->second.second && !whole))
      return;
    at->second = {whole && !at->second.second ? static_cast<int64_t>(file) : kSeveral, whole};
  }

  std::unordered_map<std::string, std::pair<int64_t, bool>>
      files_;  // the file, and whether this is its whole path
};

// The column whose first rows name the most different files.
size_t column_of_files(const TableColumns& table, const FileFinder& finder, Portion portion) {
  constexpr size_t kRows = 100;
  std::vector<std::set<std::string>> found(table.names().size());
  std::vector<std::string> cells;
  for (size_t r = 0; r < std::min(kRows, table.cells().rows()); ++r) {
    table.cells().read(r, cells);
    for (size_t k = 0; k < cells.size(); ++k) {
      if (finder.find(cells[k], portion) != FileFinder::kNone) found[k].insert(cells[k]);
    }
  }
  const auto rank = [](const auto& names) {
    return std::pair(names.size(), !names.empty() && !parse_number(*names.begin()));
  };
  const auto best = std::ranges::max_element(found, {}, rank);
  if (best->empty())
    throw FileError(table.file().string(), ": none of its columns names the files of the data set");
  return best - found.begin();
}

}  // namespace

FolderTree files_below(const fs::path& root) {
  FolderTree tree;
  walk_folder(root, "", tree);
  return tree;
}

Portion portion_of_path(const fs::path& path) {
  for (const fs::path& part : path.parent_path()) {
    if (const Portion portion = portion_of_folder(part); portion != Portion::open) return portion;
  }
  return Portion::open;
}

const std::vector<std::string>* FileCatalog::find(const std::string& field) const {
  for (const auto& [name, texts] : fields) {
    if (lower_case(name) == lower_case(field)) return &texts;
  }
  return nullptr;
}

FileCatalog catalog_by_folders(const fs::path& root, const FolderTree& samples) {
  std::map<std::string, std::vector<std::string>> folders;
  const auto folders_of = [&](const std::string& file) -> const auto& {
    const auto [at, added] = folders.try_emplace(file.substr(0, file.rfind('/') + 1));
    if (added) at->second = plain_folders(fs::path(file).parent_path());
    return at->second;
  };
  for (const std::string& file : samples.files) folders_of(file);
  size_t level = 0;
  for (;; ++level) {
    std::set<std::string> names;
    bool deeper = false;
    for (const auto& [path, parts] : folders) {
      if (parts.size() > level) names.insert(parts[level]);
      deeper = deeper || parts.size() > level + 1;
    }
    if (names.size() > 1 || !deeper) break;
  }

  FileCatalog catalog{.fields = {{"label", {}}}};
  std::vector<std::string> strays;
  for (const std::string& file : samples.files) {
    const auto& parts = folders_of(file);
    (parts.size() > level ? catalog.files : strays).push_back(file);
    if (parts.size() <= level) continue;
    catalog.portions.push_back(portion_of_path(file));
    catalog.fields[0].second.push_back(parts[level]);
  }
  if (catalog.files.empty()) {
    throw FileError(root.string(),
                    ": the files are in no folders of classes, as cat/1.png would be; say where "
                    "their labels are, with 'pattern' or 'index'");
  }
  warn_of_strays(root, "in the folder of a class", strays);
  const std::set<std::string> classes(catalog.fields[0].second.begin(),
                                      catalog.fields[0].second.end());
  for (const std::string& folder : samples.empty_folders) {
    const auto parts = plain_folders(folder);
    if (parts.size() == level + 1 && !classes.contains(parts[level]))
      catalog.empty_classes.push_back(root / folder);
  }
  return catalog;
}

FileCatalog catalog_by_pattern(const fs::path& root, const FolderTree& samples,
                               const NamePattern& pattern) {
  FileCatalog catalog;
  for (const std::string& field : pattern.fields())
    catalog.fields.emplace_back(field, std::vector<std::string>());
  std::vector<std::string> strays;
  for (const std::string& file : samples.files) {
    const auto values = pattern.match(file);
    (values ? catalog.files : strays).push_back(file);
    if (!values) continue;
    catalog.portions.push_back(portion_of_path(file));
    for (size_t k = 0; k < values->size(); ++k) catalog.fields[k].second.push_back((*values)[k]);
  }
  if (catalog.files.empty())
    throw OptionError({"pattern"}, "matches none of the files, such as " + some_of(strays, 3));
  warn_of_strays(root, "named as the pattern says", strays);
  return catalog;
}

size_t rows_of_index(const fs::path& file, const FolderTree& samples) try {
  const TableColumns table(hold_file(file), file, {.dialect = {.header = false}});
  const FileFinder finder(samples.files);
  const Portion portion = portion_of_name(file);
  const auto names = table.texts(column_of_files(table, finder, portion));
  const size_t found = std::ranges::count_if(
      names, [&](const auto& name) { return finder.find(name, portion) != FileFinder::kNone; });
  return table.names().size() > 1 && found * 2 >= names.size() ? names.size() : 0;
} catch (const FileError&) {
  // A table that names a sample is a damaged index, and any other is a stray.
  const Bytes bytes = FileStore().open(file);
  const auto is_named = [&](const fs::path& sample) {
    return bytes.view().find(sample.filename().native()) != std::string_view::npos;
  };
  if (has_extension(file, {".csv", ".tsv"}) && is_named(samples.files.front()) &&
      is_named(samples.files.back()))
    throw;
  return 0;
}

FileCatalog catalog_by_index(const fs::path& root, const FolderTree& samples,
                             const std::vector<fs::path>& tables) {
  const FileFinder finder(samples.files);
  FileCatalog catalog;
  std::vector<bool> listed(samples.files.size());
  std::vector<std::string> cells;
  for (const fs::path& path : tables) {
    const Portion portion = portion_of_name(path);
    const Bytes bytes = hold_file(path);
    // A first row that names a file is no header, and any other is one.
    TableColumns table(bytes, path, {.dialect = {.header = false}});
    const size_t names = column_of_files(table, finder, portion);
    table.cells().read(0, cells);
    if (finder.find(cells[names], portion) == FileFinder::kNone &&
        !fs::path(cells[names]).has_extension())
      table = {bytes, path, {.dialect = {.header = true}}};
    for (size_t k = 0; k < table.names().size() && catalog.files.empty(); ++k) {
      const bool numbers_rows = table.names()[k].starts_with("unnamed");
      if (k != names && !numbers_rows)
        catalog.fields.emplace_back(table.names()[k], std::vector<std::string>());
    }
    for (size_t r = 0; r < table.cells().rows(); ++r) {
      table.cells().read(r, cells);
      const int64_t file = finder.find(cells[names], portion);
      if (file == FileFinder::kNone)
        table.refuse(r, names,
                     concat("there is no sample '", cells[names], "' in ", root.string(),
                            "; correct or remove the row"));
      if (file == FileFinder::kSeveral)
        table.refuse(r, names,
                     concat("several files are called '", cells[names], "'; give its path"));
      if (listed[file])
        table.refuse(r, names, concat("'", cells[names], "' is listed twice; keep one row"));
      listed[file] = true;
      catalog.files.push_back(samples.files[file]);
      catalog.portions.push_back(portion == Portion::open ? portion_of_path(samples.files[file])
                                                          : portion);
      catalog.rows.push_back(table.origin(r));
      for (auto& [field, texts] : catalog.fields) {
        const size_t k = table.at(field);
        const auto number =
            table.column(k).decimal == ',' ? number_in_cell(cells[k], ',') : std::nullopt;
        texts.push_back(number ? concat(std::setprecision(15), *number) : table.text(cells[k]));
      }
    }
  }
  std::vector<std::string> strays;
  for (size_t i = 0; i < listed.size(); ++i) {
    if (!listed[i]) strays.push_back(samples.files[i]);
  }
  warn_of_strays(root, "in the index", strays);
  return catalog;
}

}  // namespace snn
