#pragma once

#include "experiment/run_folder.h"
#include "snn/io/checkpoint.h"
#include "snn/io/run.h"

namespace snn {

/// Calls a `RunContext`'s callbacks, on the ranks that they are meant for.
class RunChannel {
 public:
  explicit RunChannel(const RunContext& context) : context_(&context) {}

  const RunContext& context() const { return *context_; }
  const Communicator& ranks() const { return *context_->ranks; }

  void say(const std::string& line) const;
  void progress(const RunProgress& progress) const;
  /// Whether any rank has been asked to stop, now or earlier. Collective.
  bool stopping();
  /// Throws unless all ranks have the same `digest` of `what`, such as "data". Collective.
  void expect_agreement(const std::string& what, const std::string& digest) const;

 private:
  const RunContext* context_;
  bool stopping_ = false;
};

/// The one way in which training and simulation go: lock the folder, `resume`, check all else that
/// can be checked, `start`, and `save`. No result changes before `start`, and those that the run
/// overwrites stay until its first save. The first rank writes. All calls but the accessors are
/// collective.
class Run : public RunChannel {
 public:
  /// `name` names the default folder.
  template <class Self>
  Run(const std::string& name, const RunOptions<Self>& options, const RunContext& context)
      : Run(name, options.out(), options.resume(), options.overwrite(), options.profile(),
            context) {
    Description flags = options.describe();
    for (const char* path : {"out", "input", "output"}) flags[path] = flags.value(path, "").empty();
    expect_agreement("set of flags", flags.dump());
  }
  ~Run();

  const std::filesystem::path& path() const { return path_; }
  std::filesystem::path last_checkpoint() const { return path_ / "last.pt"; }
  /// Whether that checkpoint is this run's.
  bool has_saved() const { return saved_; }
  /// Whether the folder still has the results that this run overwrites.
  bool overwriting() const { return overwriting_ && !saved_; }

  /// If the run is to resume and has a checkpoint, calls `load` with that file and returns true.
  /// `load` returns how far the run had come, as in "100 batches".
  bool resume(const std::function<std::string(const std::filesystem::path&)>& load);
  void start();
  /// Writes last.pt, together with whatever has been staged. The network of a `partitioned`
  /// checkpoint is saved by all ranks.
  void save(const Checkpoint& checkpoint, bool partitioned = false);
  /// Tells the caller that the run stopped early, after "100 batches", say.
  void say_saved(const std::string& position) const;

  /// Calls `work` on the first rank. If it throws, all ranks do.
  void write(const std::function<void(RunFolder&)>& work);

 private:
  Run(const std::string& name, const std::string& out, bool resume, bool overwrite, bool profile,
      const RunContext& context);
  void expect_shared_folder();

  std::optional<RunFolder> folder_;
  std::filesystem::path path_;
  std::string resumed_at_;
  bool resume_, profile_, overwriting_ = false, saved_ = false;
};

/// The name of a weight that is NaN or infinite, which no run saves.
std::optional<std::string> non_finite_weight(const Module& network);

/// The entry `name` under a checkpoint's `extra`; null if there is none, or no checkpoint.
Description saved_extra(const Value& contents, const std::string& name);

/// Throws unless there are no `differences` between the run that saved `checkpoint` and this one.
/// `what` is "a different config", say.
void refuse_resume(const std::filesystem::path& checkpoint, const char* what,
                   const std::vector<std::string>& differences);

}  // namespace snn
