#include "experiment/run.h"

#include "checkpoint/checkpoint_file.h"
#include "checkpoint/descriptions.h"
#include "checkpoint/shards.h"
#include "neurons/non_finite.h"
#include "tensors/assignment.h"
#include "usable_device.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

// Stages a checkpoint's own file. Shards need no staging, since each save names them anew.
class StagingStore : public FileStore {
 public:
  StagingStore(std::optional<RunFolder>& folder, fs::path checkpoint)
      : folder_(&folder), checkpoint_(std::move(checkpoint)) {}

  std::unique_ptr<Writer> create(const fs::path& path) override {
    return FileStore::create(path == checkpoint_ ? folder_->value().stage(path) : path);
  }

 private:
  std::optional<RunFolder>* folder_;
  fs::path checkpoint_;
};

}  // namespace

void RunChannel::say(const std::string& line) const {
  if (context_->on_message && ranks().rank() == 0) context_->on_message(line);
}

void RunChannel::progress(const RunProgress& progress) const {
  if (context_->on_progress && ranks().rank() == 0) context_->on_progress(progress);
}

bool RunChannel::stopping() {
  if (!stopping_) stopping_ = ranks().sum(context_->should_stop && context_->should_stop()) > 0;
  return stopping_;
}

void RunChannel::expect_agreement(const std::string& what, const std::string& digest) const {
  const auto all = ranks().gather(digest);
  ranks().together([&] {
    if (digest == all[0]) return;
    throw Error("its ", what, " is not that of rank 0; give every rank the same files and flags");
  });
}

Run::Run(const std::string& name, const std::string& out, bool resume, bool overwrite, bool profile,
         const RunContext& context)
    : RunChannel(context), resume_(resume), profile_(profile) {
  ranks().together([&] {
    if (ranks().rank() == 0) folder_.emplace(out, name.empty() ? "run" : name, resume, overwrite);
  });
  path_ = ranks().gather(folder_ ? folder_->path().string() : "")[0];
  if (ranks().size() > 1) expect_shared_folder();
  overwriting_ = ranks().sum(folder_ && folder_->holds_old_results()) > 0;
}

Run::~Run() {
  if (profile_) set_profiling(false);
}

void Run::expect_shared_folder() {
  std::string mark;
  write([&](const RunFolder& folder) { mark = folder.mark(); });
  mark = ranks().gather(mark)[0];
  ranks().together([&] {
    if (folder_ || RunFolder::has_mark(path_, mark)) return;
    throw FileError("cannot see the folder ", path_.string(), " that rank 0 writes; give an --out ",
                    "that is the same place for every rank, on a file system that they share");
  });
}

bool Run::resume(const std::function<std::string(const fs::path&)>& load) {
  if (!resume_) return false;
  if (ranks().sum(folder_ && fs::exists(last_checkpoint())) == 0) {
    write([&](const RunFolder& folder) {
      if (!fs::exists(folder / "best.pt") && !fs::exists(folder / "metrics.jsonl")) return;
      throw Error(
          path_.string(), " holds the results of a run, but no last.pt to resume; put that ",
          "back or copy best.pt to it, start afresh with --overwrite, or choose another --out");
    });
    return false;
  }
  resumed_at_ = load(last_checkpoint());
  return saved_ = true;
}

void Run::start() {
  if (saved_) {
    say(concat("resuming ", last_checkpoint().string(), " after ", resumed_at_));
  } else if (resume_) {
    say(concat("nothing is saved in ", path_.string(), " yet; starting afresh"));
    write([&](RunFolder& folder) {
      if (const auto aside = folder.set_aside())
        say(concat("the records of an earlier run have moved to ", aside->string()));
    });
  }
  if (context().on_start) context().on_start(path_);
  if (profile_) set_profiling(true);
}

void Run::save(const Checkpoint& checkpoint, bool partitioned) {
  bool staged = false;
  write([&](const RunFolder& folder) { staged = folder.needs_commit(); });
  staged = ranks().sum(staged) > 0;
  FileStore files;
  StagingStore staging(folder_, last_checkpoint());
  const auto work = [&] { checkpoint.save(last_checkpoint(), staged ? staging : files); };
  if (partitioned) work();
  write([&](RunFolder& folder) {
    if (!partitioned) work();
    if (!staged) return;
    folder.commit();
    const Value manifest = partitioned ? read_value(last_checkpoint()) : Value();
    const Value* shards = manifest.find("shards");
    remove_old_shards(shards ? *shards : Value(), last_checkpoint(), files);
  });
  saved_ = true;
}

void Run::say_saved(const std::string& position) const {
  say(concat("saved after ", position, "; continue with --resume"));
}

void Run::write(const std::function<void(RunFolder&)>& work) {
  ranks().together([&] {
    if (!folder_) return;
    folder_->expect_in_place();
    work(*folder_);
    folder_->restore_permissions();
  });
}

std::optional<std::string> non_finite_weight(const Module& network) {
  for (const StateEntry& entry : weight_entries(network)) {
    if (detail::holds_non_finite(entry.get())) return entry.name;
  }
  return std::nullopt;
}

Description saved_extra(const Value& contents, const std::string& name) {
  const Value* extra = is_checkpoint(contents) ? contents.at("extra").find(name) : nullptr;
  return extra ? with_finite_numbers(to_description(*extra)) : Description();
}

void refuse_resume(const fs::path& checkpoint, const char* what,
                   const std::vector<std::string>& differences) {
  constexpr size_t kShown = 6;
  if (differences.empty()) return;
  const auto shown = c10::ArrayRef(differences).slice(0, std::min(kShown, differences.size()));
  throw Error(
      "cannot resume ", checkpoint.string(), ", which had ", what, " (", c10::Join("; ", shown),
      differences.size() > kShown ? concat("; and ", differences.size() - kShown, " more") : "",
      "); undo the change, or start afresh in another --out");
}

torch::Device choose_device(const std::string& name, const Communicator& ranks) {
  try {
    torch::Device device(name);
    if (device.is_cuda() && !device.has_index()) {
      device.set_index(static_cast<c10::DeviceIndex>(ranks.local_rank() % usable_gpus()));
    }
    return usable_device(device);
  } catch (const c10::Error&) {
    throw Error("--device ", name, ": not available; expected cpu, cuda or cuda:N");
  }
}

}  // namespace snn
