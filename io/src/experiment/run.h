#pragma once

#include "experiment/run_folder.h"
#include "snn/io/run.h"

namespace snn {

/// Calls a `RunContext`'s callbacks, on the ranks that they are meant for.
class RunChannel {
 public:
  explicit RunChannel(const RunContext& context) : context_(&context) {}

  const Communicator& ranks() const { return *context_->ranks; }

  void say(const std::string& line) const;
  void progress(const RunProgress& progress) const;
  /// Whether any rank has been asked to stop, now or earlier. Collective.
  bool stopping();

 private:
  const RunContext* context_;
  bool stopping_ = false;
};

/// What training and simulation share: the run folder, which the first rank locks and writes, the
/// decision to resume, and profiling. All calls but the accessors are collective.
class Run : public RunChannel {
 public:
  /// `name` names the default folder.
  template <class Self>
  Run(const std::string& name, const RunOptions<Self>& options, const RunContext& context)
      : Run(name, options.out(), options.resume(), options.overwrite(), options.profile(),
            context) {}
  ~Run();

  const std::filesystem::path& path() const { return path_; }
  std::filesystem::path last_checkpoint() const { return path_ / "last.pt"; }

  /// If the run is to resume and has a checkpoint, calls `load` with that file and returns true.
  /// `load` returns how far the run had come, as in "100 batches".
  bool resume(const std::function<std::string(const std::filesystem::path&)>& load) const;
  /// Tells the caller that the run stopped early, after "100 batches", say.
  void say_saved(const std::string& position) const;

  /// Calls `work` on the first rank. If it throws, all ranks do.
  void write(const std::function<void(const RunFolder&)>& work) const;

 private:
  Run(const std::string& name, const std::string& out, bool resume, bool overwrite, bool profile,
      const RunContext& context);

  std::optional<RunFolder> folder_;
  std::filesystem::path path_;
  bool resume_, profile_;
};

}  // namespace snn
