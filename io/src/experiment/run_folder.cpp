#include "experiment/run_folder.h"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include <algorithm>
#include <fstream>

#include "files/files.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

constexpr const char* kScalarsFile = "events.out.tfevents.snn";

// The files that runs write. Any others in the folder are the user's.
std::vector<fs::path> results_in(const fs::path& folder) {
  std::vector<fs::path> results;
  std::error_code none;
  for (const auto& entry : fs::directory_iterator(folder, none)) {
    const std::string name = entry.path().filename();
    for (const char* result :
         {"last.pt", "best.pt", "metrics.jsonl", "report.html", kScalarsFile}) {
      if (name == result) results.push_back(entry.path());
    }
    if (name.starts_with("monitor_") && (name.ends_with(".csv") || name.ends_with(".npy")))
      results.push_back(entry.path());
  }
  return results;
}

fs::path numbered_run(const std::string& name, int number) {
  return fs::path("runs") / (number == 1 ? name : concat(name, "-", number));
}

}  // namespace

RunFolder::RunFolder(const std::string& out, const std::string& name, bool resume, bool overwrite)
    : path_(out) {
  if (resume && overwrite) throw Error("--resume and --overwrite exclude each other");
  if (out.empty()) {
    int number = 1;
    while (fs::exists(numbered_run(name, number + 1))) ++number;
    path_ = numbered_run(name, number);
    if (!resume && !overwrite) {
      while (!results_in(path_).empty() || !lock()) path_ = numbered_run(name, ++number);
      return;
    }
  }
  const auto results = results_in(path_);
  if (!results.empty() && !resume && !overwrite) {
    throw Error(path_.string(), " holds the results of another run; continue it with --resume, ",
                "replace it with --overwrite, or choose another --out");
  }
  if (!lock()) throw Error(path_.string(), " is in use by another run; choose another --out");
  if (overwrite) std::for_each(results.begin(), results.end(), [](auto& f) { fs::remove(f); });
}

RunFolder::~RunFolder() { ::close(descriptor_); }

void RunFolder::write_log(const std::string& name, const std::string& content) const {
  const fs::path file = path_ / name;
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
  write_log(kScalarsFile, tensorboard_events(scalars));
}

bool RunFolder::lock() {
  std::error_code error;
  fs::create_directories(path_, error);
  if (!error && ::access(path_.c_str(), W_OK) != 0) error.assign(errno, std::generic_category());
  if (error) throw FileError(path_.string(), ": cannot write results here: ", error.message());
  descriptor_ = ::open(path_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (::flock(descriptor_, LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK) return true;
  ::close(std::exchange(descriptor_, -1));
  return false;
}

}  // namespace snn
