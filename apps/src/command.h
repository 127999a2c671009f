#pragma once

#include <torch/types.h>

#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <variant>

#include "snn/io/config.h"
#include "snn/io/nir.h"
#include "snn/io/run.h"

namespace snn::app {

/// The options that every command takes.
struct Common {
  std::string data, out, device_name = "cpu";
  std::vector<std::string> assignments;
  std::optional<int64_t> seed, threads;
  bool json = false;
  /// All the processes of a launcher, for a command that is `collective`; otherwise just this one.
  std::shared_ptr<Communicator> ranks = Communicator::single();

  /// The device that `--device` names, checked to be usable.
  torch::Device device() const;
  /// Connects a run to `--data`, `--device`, the console, stop signals and the other processes.
  RunContext context() const;
  /// `config` with `--set` and `--seed` applied.
  Config adjust(Config config) const;
  /// What `--set` says, for a command that has no config.
  Description settings() const;
  /// What `--set nir.KEY=VALUE` says. Any other key is an error.
  NirOptions nir_options() const;
  /// Reads and adjusts a config. A bare name such as `mnist_mlp` may be one of the shipped ones.
  Config load_config(const std::string& name) const;
  /// That config, and then the versions of it that earlier releases shipped.
  std::vector<Config> load_versions(const std::string& name) const;
};

/// An argument or option of a command. A name without dashes is a positional argument, which is
/// required unless the name is in brackets. Whole numbers must not be negative.
struct Flag {
  std::string name;
  std::variant<bool*, std::string*, std::vector<std::string>*, std::optional<int64_t>*,
               std::optional<double>*>
      target;
  std::string help;
};

/// The flags that `train`, `finetune` and `simulate` share.
struct RunFlags {
  bool resume = false, overwrite = false, profile = false;
  std::optional<int64_t> checkpoint_every;

  /// The options of a run, with these flags and `--out`.
  template <class RunOptionsType>
  RunOptionsType options(const Common& common) const {
    if (checkpoint_every == 0) throw Error("--checkpoint-every must be at least 1");
    return RunOptionsType()
        .out(common.out)
        .resume(resume)
        .overwrite(overwrite)
        .profile(profile)
        .checkpoint_every(checkpoint_every);
  }
};

/// A subcommand of `snn`. `SNN_COMMAND` registers it.
class Command {
 public:
  virtual ~Command() = default;
  virtual std::vector<Flag> flags() = 0;
  /// Whether the processes that `mpirun` starts share its work. Only then is MPI started.
  virtual bool collective() const { return false; }
  /// Does the work, and returns the object that `--json` prints.
  virtual Description run(const Common& common) = 0;
  /// Shows that result to a person; by default, a line for each key. Its strings are `printable`.
  virtual void print(const Description& result, std::ostream& out) const;
};

struct CommandType {
  /// "train", or "music learn" for a command within a group.
  std::string name;
  std::string summary;
  /// Command lines for `--help`, one a line.
  std::string examples;
  std::shared_ptr<Command> command;
};
std::vector<CommandType>& command_types();

/// The folder of the configs that come with the program.
std::filesystem::path shipped_configs();

}  // namespace snn::app

#define SNN_COMMAND(Type, name, summary, examples)                      \
  [[maybe_unused]] static const bool C10_ANONYMOUS_VARIABLE(command_) = \
      (command_types().push_back({name, summary, examples, std::make_shared<Type>()}), true)
