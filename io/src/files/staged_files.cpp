#include "files/staged_files.h"

#include <set>

#include "files/files.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

// Each step of a plan is one of these signs, a path from the folder, and a zero byte.
constexpr const char* kPlanFile = ".snn-commit";
constexpr char kReplace = '+', kRemove = '-';

}  // namespace

StagedFiles::StagedFiles(fs::path folder) : folder_(std::move(folder)) {
  if (fs::exists(folder_ / kPlanFile)) finish_commit();
}

StagedFiles::~StagedFiles() {
  std::error_code ignored;
  for (const auto& [file, pending] : pending_) fs::remove(pending, ignored);
}

fs::path StagedFiles::pending_name(const fs::path& file) {
  return follow_links(file).concat(".pending");
}

fs::path StagedFiles::stage(const fs::path& file) {
  expect_replaceable(file);
  fs::path pending = pending_name(file);
  write_file(pending, "");
  pending_[file] = pending;
  copy_access(file, pending);
  return pending;
}

void StagedFiles::commit(const std::vector<fs::path>& obsolete) {
  std::string plan;
  std::set<fs::path> replaced;
  for (const auto& [file, pending] : pending_) {
    flush_to_disk(pending);
    const fs::path target = fs::weakly_canonical(fs::absolute(follow_links(file)));
    replaced.insert(target);
    plan += kReplace + fs::proximate(target, folder_).string() + '\0';
  }
  for (const fs::path& file : obsolete) {
    if (replaced.contains(fs::weakly_canonical(file))) continue;
    plan += kRemove + file.filename().string() + '\0';
  }
  write_file(folder_ / kPlanFile, plan);
  pending_.clear();
  finish_commit();
}

// Every step may be taken twice.
void StagedFiles::finish_commit() const {
  std::istringstream plan(std::string(FileStore().open(folder_ / kPlanFile).view()));
  std::set<fs::path> changed;
  for (std::string step; std::getline(plan, step, '\0') && !step.empty();) {
    const fs::path name = step.substr(1);
    const fs::path file =
        step[0] == kRemove ? folder_ / name.filename() : follow_links(folder_ / name);
    writing(file, [&] {
      if (step[0] == kRemove) {
        fs::remove(file);
      } else if (fs::exists(pending_name(file))) {
        fs::rename(pending_name(file), file);
      }
    });
    changed.insert(folder_of(file));
  }
  for (const fs::path& folder : changed) flush_to_disk(folder);
  fs::remove(folder_ / kPlanFile);
  flush_to_disk(folder_);
}

}  // namespace snn
