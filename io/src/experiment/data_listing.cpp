#include "experiment/data_listing.h"

#include "data/sample_source.h"
#include "files/files.h"
#include "snn/io/printing.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

// How many bytes to check at either end of each of so many files, so that a start stays quick.
size_t checked_bytes(size_t files) {
  return files <= 16 ? size_t{128} << 20 : files <= 20'000 ? size_t{32} << 10 : 0;
}

std::string labels_text(const std::vector<int64_t>& labels) {
  if (labels.size() == 1) return concat("label ", labels[0]);
  const std::string_view bytes(reinterpret_cast<const char*>(labels.data()),
                               labels.size() * sizeof(int64_t));
  return concat(labels.size(), " labels ", std::hex, checksum(bytes));
}

}  // namespace

void DataListing::add(const char* split, const Dataset& samples, const fs::path& root) {
  const auto* in_files = dynamic_cast<const FileDataset*>(&samples);
  std::map<std::string, std::vector<int64_t>> labels;  // by file
  for (int64_t i = 0; i < samples.size(); ++i) {
    labels[in_files ? in_files->file_of(i).string() : ""].push_back(samples.label(i));
  }
  if (const auto* split = dynamic_cast<const SourceSplit*>(&samples)) {
    for (const fs::path& file : split->source()->other_files) labels.try_emplace(file);
  }
  const size_t checked = checked_bytes(labels.size());
  for (const auto& [file, own] : labels) {
    const std::string name =
        file.empty() ? "the samples" : fs::path(file).lexically_relative(root).string();
    std::string& facts = facts_[printable(name)];
    facts += concat(facts.empty() ? "" : ", ", split, ", ", labels_text(own));
    if (file.empty()) continue;
    std::error_code unreadable;  // which the reader of the sample reports
    facts += concat(", ", fs::file_size(file, unreadable), " bytes");
    if (checked == 0) continue;
    facts += concat(", CRC ", std::hex, checksum_of_ends(FileStore().open(file).view(), checked));
  }
}

std::string DataListing::text() const {
  std::string lines;
  for (const auto& [name, facts] : facts_) lines += concat(name, '\t', facts, '\n');
  return lines;
}

std::string DataListing::digest_of(const std::string& text) {
  return concat(std::hex, checksum(text));
}

std::vector<std::string> DataListing::changes_since(const std::string& earlier) const {
  std::vector<std::string> moved, changed;
  auto unseen = facts_;
  std::istringstream lines(earlier);
  for (std::string name, was; std::getline(lines, name, '\t') && std::getline(lines, was);) {
    const auto now = unseen.extract(name);
    if (now.empty()) {
      moved.push_back(name + " is gone");
    } else if (now.mapped() != was) {
      changed.push_back(concat(name, " has changed from [", was, "] to [", now.mapped(), "]"));
    }
  }
  for (const auto& file : unseen) moved.push_back(file.first + " is new");
  return moved.empty() ? changed : moved;  // one file more or less shifts others between splits
}

}  // namespace snn
