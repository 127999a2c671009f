#include "experiment/run_folder.h"

#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <fstream>
#include <random>
#include <thread>

#include "files/files.h"
#include "files/text.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

constexpr const char* kLockFile = ".snn-lock";
// The NAME of a default folder: runs/mnist-2 may be the second run of mnist, or the first of
// mnist-2.
constexpr const char* kNameFile = ".snn-name";
constexpr std::string_view kScalarsFile = "events.out.tfevents.snn";

// Whether runs write a file of this name. Any others in the folder are the user's.
bool is_result(std::string_view name) {
  if (name.starts_with("monitor_")) return name.ends_with(".csv") || name.ends_with(".npy");
  if (name.starts_with(kScalarsFile)) {
    return name.find_first_not_of(".0123456789", kScalarsFile.size()) == std::string_view::npos;
  }
  return name == "last.pt" || name == "best.pt" || name == "metrics.jsonl" || name == "report.html";
}

bool is_event_file(const fs::path& result) {
  return result.filename().native().starts_with(kScalarsFile);
}

// Sorted. A link that leads to no file yet only says where a result is to go.
std::vector<fs::path> results_in(const fs::path& folder) {
  std::vector<fs::path> results;
  std::error_code none;
  for (const auto& entry : fs::directory_iterator(folder, none)) {
    if (is_result(entry.path().filename().native()) && fs::exists(entry.path(), none))
      results.push_back(entry.path());
  }
  std::ranges::sort(results);
  return results;
}

// What a killed run had staged.
void remove_pending(const fs::path& folder) {
  for (const auto& entry : fs::directory_iterator(folder)) {
    const fs::path& file = entry.path();
    if (file.extension() == ".pending" && is_result(file.stem().native())) fs::remove(file);
  }
}

fs::path numbered(const fs::path& first, int number) {
  return number == 1 ? first : fs::path(concat(first.string(), "-", number));
}

std::optional<std::string> recorded_name(const fs::path& folder) {
  if (!fs::exists(folder / kNameFile)) return std::nullopt;
  return std::string(FileStore().open(folder / kNameFile).view());
}

// The highest number of the folders that `name` has used, or 0. One that records no name counts
// only if no number before it is missing.
int last_number(const fs::path& first, const std::string& name) {
  int last = 0;
  for (int number = 1; number == 1 || fs::exists(numbered(first, number)); ++number) {
    if (recorded_name(numbered(first, number)).value_or(name) == name) last = number;
  }
  std::error_code none;
  for (const auto& entry : fs::directory_iterator(first.parent_path(), none)) {
    const std::string folder = entry.path().filename();
    if (!folder.starts_with(name + "-") || recorded_name(entry.path()) != name) continue;
    const double number = parse_number(folder.substr(name.size() + 1)).value_or(0);
    if (number < 1e9) last = std::max(last, static_cast<int>(number));
  }
  return last;
}

}  // namespace

RunFolder::RunFolder(const std::string& out, const std::string& name, bool resume, bool overwrite)
    : path_(out), scalars_file_(kScalarsFile) {
  if (resume && overwrite) throw Error("--resume and --overwrite exclude each other");
  const bool keeps_results = !resume && !overwrite;
  if (out.empty()) choose_numbered(name, keeps_results);
  const auto refuse_results = [&] {
    if (!keeps_results || results_in(path_).empty()) return;
    throw Error(path_.string(), " holds the results of another run; continue it with --resume, ",
                "replace it with --overwrite, or choose another --out");
  };
  refuse_results();
  if (!lock_ && !lock())
    throw Error(path_.string(), " is in use by another run; choose another --out");
  refuse_results();  // another run may have ended meanwhile
  remove_pending(path_);
  const auto results = results_in(path_);
  std::ranges::for_each(results, expect_replaceable);
  if (overwrite) old_results_ = results;
  choose_scalars_file(overwrite);
  if (out.empty() && recorded_name(path_) != name) write_file(stage(path_ / kNameFile), name);
}

RunFolder::~RunFolder() { unlock(); }

fs::path RunFolder::to_resume(const std::string& out, const std::string& name) {
  const fs::path first = fs::path("runs") / name;
  return out.empty() ? numbered(first, std::max(last_number(first, name), 1)) : fs::path(out);
}

void RunFolder::choose_numbered(const std::string& name, bool fresh) {
  const fs::path first = fs::path("runs") / name;
  int number = last_number(first, name);
  path_ = numbered(first, std::max(number, 1));
  if (number > 0 && !fresh) return;
  while (!(results_in(path_).empty() && lock() && results_in(path_).empty())) {
    unlock();
    path_ = numbered(first, number = std::max(number, 1) + 1);
  }
}

fs::path RunFolder::to_write(const std::string& name) const {
  fs::path file = path_ / name;
  if (links_.contains(file) && !fs::exists(fs::symlink_status(file)))
    fs::create_symlink(links_.at(file), file);
  return file;
}

void RunFolder::expect_in_place() const {
  if (lock_->is_named()) return;
  throw RunError(path_.string(),
                 " was moved or removed during the run, which writes nothing more; ",
                 "give its new place as --out, with --resume");
}

bool RunFolder::lock() {
  std::error_code none;
  for (fs::path up = path_; !up.empty() && !fs::exists(up, none); up = up.parent_path())
    made_.push_back(up);
  try {
    lock_.emplace(path_ / kLockFile, LockedFile::IfBusy::give_up);
  } catch (const std::system_error& error) {
    throw FileError(path_.string(), ": cannot write results here: ", error.code().message());
  }
  if (lock_->held()) staged_.emplace(path_);
  return lock_->held();
}

void RunFolder::unlock() {
  staged_.reset();
  lock_.reset();
  for (const fs::path& folder : std::exchange(made_, {})) ::rmdir(folder.c_str());
}

// An open TensorBoard reads on from where it was in a file. It moves to one that sorts later, but
// only while the earlier one exists. So an old event file is emptied, and a new one is begun.
void RunFolder::choose_scalars_file(bool fresh) {
  for (const fs::path& result : results_in(path_)) {
    if (!is_event_file(result)) continue;
    const auto now = std::chrono::system_clock::now().time_since_epoch();
    scalars_file_ = fresh || fs::is_empty(result)
                        ? concat(kScalarsFile, ".", now / std::chrono::milliseconds(1))
                        : result.filename().string();
  }
}

std::string RunFolder::mark() const {
  std::random_device entropy;
  std::string text = concat(std::hex, entropy(), entropy());
  const int lock = lock_->descriptor();
  if (::pwrite(lock, text.data(), text.size(), 0) != std::ssize(text) || ::fsync(lock) != 0) {
    throw RunError(path_.string(), ": cannot write: ", std::generic_category().message(errno));
  }
  return text;
}

bool RunFolder::has_mark(const fs::path& path, const std::string& mark) {
  for (int tries = 0; tries < 30; ++tries) {
    // A network file system remembers that a name was absent, until its folder is listed again.
    std::error_code none;
    for (const fs::path& folder : {folder_of(path), path})
      const fs::directory_iterator list(folder, none);
    if (std::string text; std::ifstream(path / kLockFile) >> text && text.starts_with(mark))
      return true;
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
  }
  return false;
}

std::optional<fs::path> RunFolder::set_aside() {
  const auto results = results_in(path_);
  if (results.empty()) return std::nullopt;
  choose_scalars_file(true);
  int number = 1;
  while (fs::exists(numbered(path_ / "earlier", number))) ++number;
  const fs::path aside = numbered(path_ / "earlier", number);
  writing(aside, [&] {
    fs::create_directory(aside);
    for (const fs::path& file : results) {
      fs::rename(file, aside / file.filename());
      if (is_event_file(file)) write_file(file, "");
    }
  });
  return aside;
}

void RunFolder::commit() {
  std::error_code gone;
  for (const fs::path& file : old_results_) {
    if (!fs::exists(file, gone)) continue;
    if (fs::is_symlink(file)) links_[file] = fs::read_symlink(file);
    removed_[is_event_file(file) ? path_ / scalars_file_ : file] = fs::status(file).permissions();
    if (is_event_file(file) && !fs::is_empty(file)) stage(file);
  }
  std::erase_if(old_results_, is_event_file);
  staged_->commit(std::exchange(old_results_, {}));
}

void RunFolder::restore_permissions() {
  std::erase_if(removed_, [](const auto& file) {
    std::error_code absent;
    fs::permissions(file.first, file.second, absent);
    return !absent;
  });
}

void RunFolder::write_log(const std::string& name, const std::string& content) const {
  const fs::path file = to_write(name);
  if (fs::exists(file)) {
    const Bytes known = FileStore().open(file);
    if (content.starts_with(known.view()) && std::ofstream(file, std::ios::app | std::ios::binary)
                                                 << content.substr(known.size()) << std::flush) {
      return;
    }
  }
  write_file(file, content);
}

void RunFolder::write_scalars(const std::vector<LoggedScalar>& scalars) const {
  write_log(scalars_file_, tensorboard_events(scalars, scalars_file_ != kScalarsFile));
}

}  // namespace snn
