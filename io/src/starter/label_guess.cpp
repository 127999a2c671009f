// Where the labels of a folder of samples are: in an index, in folders, or in the files' names.

#include <set>

#include "data/array_roles.h"
#include "data/folder_sources.h"
#include "data/table_rows.h"
#include "files/files.h"
#include "files/text.h"
#include "starter/format_guess.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

size_t distinct_count(const std::vector<std::string>& texts) {
  return std::set(texts.begin(), texts.end()).size();
}

bool could_be_classes(const std::vector<std::string>& texts) {
  const size_t count = distinct_count(texts);
  return count > 1 && count * 2 <= texts.size();
}

bool names_a_group(const std::string& column) {
  static const std::set<std::string> kGroups = {"speaker", "subject", "patient", "participant",
                                                "user",    "session", "fold",    "split",
                                                "set",     "index",   "take"};
  return std::ranges::any_of(words_of(column),
                             [](const std::string& word) { return kGroups.contains(word); });
}

// The tables near the top that list the samples: those that are named after splits, or else the
// longest.
std::vector<std::string> index_tables(const fs::path& root, const FolderTree& all,
                                      const FolderTree& samples) {
  constexpr size_t kMostTried = 12;
  const std::set<std::string> is_sample(samples.files.begin(), samples.files.end());
  const bool in_folders = std::ranges::any_of(
      samples.files, [](const std::string& file) { return file.find('/') != file.npos; });
  std::vector<std::string> candidates, of_splits;
  for (const std::string& file : all.files) {
    const auto depth = std::ranges::count(file, '/');
    const bool apart = !is_sample.contains(file) || (depth == 0 && in_folders);
    const bool telling = depth == 0 && (names_targets(file) || file.starts_with("index") ||
                                        file.starts_with("meta"));
    if (depth <= 1 && (apart || telling) && has_table_extension(file) && !is_notes(file) &&
        file.find("submission") == file.npos)
      candidates.push_back(file);
  }
  std::ranges::stable_sort(candidates, {}, [](const std::string& file) {
    return !names_targets(file) && !file.starts_with("index");
  });
  candidates.resize(std::min(candidates.size(), kMostTried));
  std::pair<size_t, std::string> longest;
  for (const std::string& file : candidates) {
    const size_t rows = rows_of_index(root / file, samples);
    if (rows > longest.first) longest = {rows, file};
    if (rows > 0 && portion_of_name(file) != Portion::open) of_splits.push_back(file);
  }
  std::ranges::stable_sort(of_splits, {}, portion_of_name);
  if (!of_splits.empty() && portion_of_name(of_splits[0]) == Portion::train) return of_splits;
  return longest.first > 0 ? std::vector{longest.second} : std::vector<std::string>();
}

// The number of classes that folders give.
size_t class_folder_count(const fs::path& root, const FolderTree& samples) {
  try {
    const FileCatalog catalog = catalog_by_folders(root, samples);
    return distinct_count(catalog.fields[0].second) + catalog.empty_classes.size();
  } catch (const FileError&) {
    return 0;
  }
}

// The first file's name with one of its parts as the label, for each part that could be one. A part
// that follows the word "label" or "class" is the only one.
std::vector<std::string> patterns_by_parts(const FolderTree& samples) {
  const std::string stem = fs::path(samples.files[samples.files.size() / 2]).stem();
  std::vector<std::string> parts = {""};  // and between them, their separators
  for (const char c : stem) {
    if (std::string_view("_-. ").find(c) == std::string_view::npos) {
      parts.back() += c;
    } else {
      parts.insert(parts.end(), {std::string(1, c), ""});
    }
  }
  std::string fields;
  for (size_t k = 0; k < parts.size(); ++k)
    fields += k % 2 == 1 || parts[k].empty() ? parts[k] : concat("{", k, "}");
  if (fields.find('{') == fields.npos) return {};
  const FileCatalog catalog = catalog_by_pattern("", samples, NamePattern(fields));
  if (catalog.files.size() * 10 < samples.files.size() * 9) return {};
  std::vector<size_t> candidates;
  for (const auto& [name, texts] : catalog.fields) {
    const size_t k = std::stoul(name);
    const bool announced = k >= 2 && names_targets(parts[k - 2]);
    const bool splits = std::ranges::all_of(
        texts, [](const auto& text) { return portion_named(text) != Portion::open; });
    if (announced && could_be_classes(texts)) candidates.clear();
    if (could_be_classes(texts) && !splits &&
        (candidates.empty() || candidates[0] < 2 || !names_targets(parts[candidates[0] - 2])))
      candidates.push_back(k);
    const bool numbers = std::ranges::all_of(
        texts, [](const auto& text) { return text.find_first_not_of("0123456789") == text.npos; });
    const bool plain = parts[k].find_first_of("{}*#") == parts[k].npos;
    parts[k] = distinct_count(texts) == 1 && plain ? parts[k]
               : splits                            ? "{split}"
               : numbers                           ? "#"
                                                   : "*";
  }
  std::vector<std::string> patterns;
  for (const size_t label : candidates) {
    patterns.emplace_back();
    for (size_t k = 0; k < parts.size(); ++k) patterns.back() += k == label ? "{label}" : parts[k];
  }
  return patterns;
}

void guess_pattern(const fs::path& root, const FolderTree& samples, FormatGuess& guess) {
  const auto labels_of = [&](const std::string& pattern) {
    std::vector<std::string> labels;
    const NamePattern matcher(pattern);
    const auto field = std::ranges::find(matcher.fields(), "label") - matcher.fields().begin();
    for (const std::string& file : samples.files) {
      if (const auto values = matcher.match(file)) labels.push_back((*values)[field]);
    }
    return labels;
  };
  const auto separators = [](const std::string& file) {
    return std::ranges::count_if(fs::path(file).stem().native(), [](char c) {
      return c == '_' || c == '-' || c == ' ' || c == '.';
    });
  };
  const auto differ = [&](const std::string& file) {
    return separators(file) != separators(samples.files[0]);
  };
  const auto by_parts = patterns_by_parts(samples);
  std::vector<std::string> patterns = {"{label}_#", "{label}-#", "{label}.#", "{label} (#)",
                                       "{label} #", "{label}#",  "#_{label}", "#-{label}"};
  // Labels of several words, as in great_dane_12, give names with unequal numbers of parts.
  const bool uneven =
      static_cast<size_t>(std::ranges::count_if(samples.files, differ)) * 50 > samples.files.size();
  patterns.insert(uneven ? patterns.end() : patterns.begin(), by_parts.begin(), by_parts.end());
  for (const std::string& pattern : patterns) {
    const auto labels = labels_of(pattern);
    if (labels.size() * 10 < samples.files.size() * 9 || !could_be_classes(labels)) continue;
    const bool others = by_parts.size() > 1 && pattern == by_parts[0];
    return guess.offer("pattern", pattern,
                       others ? concat("a guess; another is --pattern '", by_parts[1], "'")
                              : "where the label is in a file's name");
  }
  throw FileError(root.string(), ": found no labels for files such as ", some_of(samples.files, 3),
                  "; put them into a folder for each class, or give --pattern '{label}_*' or "
                  "--index labels.csv");
}

}  // namespace

void guess_labels(const fs::path& root, const FolderTree& all, const FolderTree& samples,
                  FormatGuess& guess) {
  if (guess.has("pattern") || samples.files.empty()) return;
  std::vector<std::string> tables;
  if (guess.has("index")) decode(guess.format["index"], tables);
  if (!guess.has("index")) tables = index_tables(root, all, samples);
  const bool has_folders = class_folder_count(root, samples) > 1;
  if (tables.empty()) return has_folders ? void() : guess_pattern(root, samples, guess);

  std::vector<fs::path> paths;
  for (const std::string& table : tables) paths.push_back(root / table);
  const FileCatalog catalog = catalog_by_index(root, samples, paths);
  std::vector<std::string> columns, likely;
  for (const auto& [name, texts] : catalog.fields) {
    columns.push_back(name);
    if (could_be_classes(texts) && !names_a_group(name)) likely.push_back(name);
  }
  const std::string usual = usual_label(catalog);
  if (!guess.has("index") && !guess.has("target") && !guess.has("group") && has_folders &&
      !is_target_name(usual))
    return;
  guess.offer("index", tables.size() == 1 ? Description(tables[0]) : Description(tables),
              "lists the files with their labels");
  if (!usual.empty()) return guess.offer("target", usual);
  if (!likely.empty())
    return guess.offer("target", likely[0], "a guess; choose another column with --target");
  if (!guess.has("target"))
    throw FileError(paths[0].string(),
                    ": which column is to be predicted? Give --target with one of ",
                    some_of(columns, 20));
}

}  // namespace snn
