// Parses the command line, runs a command, and turns its result or error into output and a status.

#include <ATen/Parallel.h>
#include <torch/utils.h>
#include <torch/version.h>

#include <CLI/CLI.hpp>
#include <charconv>
#include <iostream>
#include <thread>

#include "command.h"
#include "console.h"
#include "signals.h"
#include "snn/core/communicator.h"
#include "snn/core/cpu.h"
#include "snn/core/version.h"
#include "snn/io/printing.h"

namespace snn::app {
namespace {

constexpr int kFailed = 1, kBadInput = 2;

std::string version_text() {
  const BuildFeatures features = build_features();
  return concat(
      "snn ", version(), "\nLibTorch: ", TORCH_VERSION, "\nSIMD: ", cpu::simd_target(), "\nCUDA: ",
      at::hasCUDA()   ? "yes"
      : features.cuda ? "built, but no GPU"
                      : "no",
      "\nMPI: ", features.mpi ? "yes" : "no", "\nHDF5: ", features.hdf5 ? "yes" : "no",
      "\nJPEG: ", features.jpeg ? "yes" : "no", "\nAudio: ", features.audio ? "yes" : "no");
}

CLI::Validator whole_number(int64_t low, int64_t high) {
  const auto check = [=](const std::string& text) {
    int64_t value = 0;
    const char* end = text.data() + text.size();
    const auto parsed = std::from_chars(text.data(), end, value);
    if (parsed.ec == std::errc() && parsed.ptr == end && value >= low && value <= high) {
      return std::string();
    }
    return concat("expected a whole number from ", low,
                  high == INT64_MAX ? " up" : concat(" to ", high), ", got '", text, "'");
  };
  return {check, ""};
}

void add_flag(CLI::App& app, const Flag& flag) {
  const bool positional = !flag.name.starts_with('-'), optional = flag.name.starts_with('[');
  const std::string name = optional ? flag.name.substr(1, flag.name.size() - 2) : flag.name;
  const auto add = [&]<class T>(T* target) {
    if constexpr (std::is_same_v<T, bool>) {
      app.add_flag(flag.name, *target, flag.help);
    } else {
      CLI::Option* option =
          app.add_option(name, *target, flag.help)->required(positional && !optional);
      if (std::is_same_v<T, std::optional<int64_t>>) option->check(whole_number(0, INT64_MAX));
      if (!positional) option->allow_extra_args(false);
      if (positional) option->type_name("");
    }
  };
  std::visit(add, flag.target);
}

void add_common(CLI::App& app, Common& common) {
  app.option_defaults()->group("Common options");
  app.add_option("--data", common.data,
                 "root with a folder for each data set (default: $SNN_DATA, or ./data)")
      ->type_name("DIR");
  app.add_option("--out", common.out, "folder for the results (default: a new one in ./runs)")
      ->type_name("DIR");
  app.add_option("--set", common.assignments, "change a value of the config; may be repeated")
      ->allow_extra_args(false)
      ->type_name("KEY.PATH=VALUE");
  app.add_option("--seed", common.seed, "seed of all random numbers")
      ->check(whole_number(0, INT64_MAX));
  app.add_option("--threads", common.threads,
                 "CPU threads (default: $OMP_NUM_THREADS, or one for each core)")
      ->check(whole_number(1, 1024));
  app.add_option("--device", common.device_name, "cpu, cuda or cuda:N");
  app.add_flag("--json", common.json, "print the result as one JSON object");
}

std::string examples_text(const std::string& examples, std::string text = "Examples:") {
  std::istringstream lines(examples);
  for (std::string line; std::getline(lines, line);) text += "\n  " + line;
  return text;
}

CLI::App* add_command(CLI::App& root, const CommandType& type, Common& common) {
  CLI::App* parent = &root;
  const size_t space = type.name.find(' ');
  const std::string name = type.name.substr(space + 1);
  if (space != std::string::npos) {
    const std::string group = type.name.substr(0, space);
    const auto known = root.get_subcommands([&](CLI::App* app) { return app->check_name(group); });
    parent = known.empty() ? root.add_subcommand(group)->require_subcommand(1) : known[0];
    parent->description(known.empty() ? type.summary
                                      : parent->get_description() + ". " + type.summary);
    parent->footer(
        examples_text(type.examples, known.empty() ? "Examples:" : parent->get_footer()));
  }
  CLI::App* app = parent->add_subcommand(name, type.summary)->footer(examples_text(type.examples));
  for (const Flag& flag : type.command->flags()) add_flag(*app, flag);
  add_common(*app, common);
  return app;
}

void execute(Command& command, const Common& common) {
  const auto& ranks = common.ranks;
  if (ranks->rank() != 0) mute();
  if (common.threads) {
    at::set_num_threads(static_cast<int>(*common.threads));
  } else if (ranks->local_size() > 1 && std::getenv("OMP_NUM_THREADS") == nullptr) {
    const auto cores = static_cast<int>(std::thread::hardware_concurrency());
    at::set_num_threads(std::clamp(cores / ranks->local_size(), 1, at::get_num_threads()));
  }
  // Seeding the GPUs as well would warn of an old driver, before the command can say so itself.
  at::Generator(at::globalContext().defaultGenerator(at::kCPU))
      .set_current_seed(common.seed.value_or(0));
  const torch::NoGradGuard no_autograd;
  set_warning_handler(warn);
  const Description result = command.run(common);
  end_progress();
  if (ranks->rank() != 0) return;
  errno = 0;
  if (common.json) {
    std::cout << json_text(result) << '\n';
  } else {
    command.print(printable_tree(result), std::cout);
  }
  if (!std::cout.flush() && errno != EPIPE) {
    throw RunError("cannot write the result: ", std::generic_category().message(errno));
  }
}

int run_command_line(int argc, char** argv, Common& common) {
  CLI::App root("Train, fine-tune and simulate spiking neural networks.", "snn");
  root.set_version_flag("--version", version_text)->description("Print versions and features");
  root.footer(
      examples_text("snn train fashion_mlp\nsnn eval runs/fashion_mlp/best.pt\n"
                    "snn train --help"));
  root.require_subcommand(0, 1);
  auto& types = command_types();
  std::sort(types.begin(), types.end(), [](auto& a, auto& b) { return a.name < b.name; });
  std::vector<std::pair<CLI::App*, Command*>> commands;
  std::vector<std::string> names;
  for (const CommandType& type : types) {
    commands.emplace_back(add_command(root, type, common), type.command.get());
    names.push_back(type.name.substr(0, type.name.find(' ')));
  }
  names.erase(std::unique(names.begin(), names.end()), names.end());
  if (argc > 1 && argv[1][0] != '-' && std::count(names.begin(), names.end(), argv[1]) == 0) {
    throw Error("unknown command '", argv[1], "'", suggest(argv[1], names));
  }
  const auto chosen = [&]() -> Command* {
    const auto found =
        std::ranges::find_if(commands, [](auto& one) { return one.first->parsed(); });
    if (found == commands.end()) return nullptr;
    if (found->second->collective()) common.ranks = Communicator::world();
    return found->second;
  };
  try {
    root.parse(argc, argv);
  } catch (const CLI::Success& request) {
    return root.exit(request);
  } catch (const CLI::ParseError& error) {
    chosen();  // its ranks then report this once
    throw Error(error.what(), "; see --help");
  }
  if (Command* command = chosen()) {
    execute(*command, common);
    return 0;
  }
  std::cerr << root.help();
  return kBadInput;
}

// LibTorch reports a failed allocation as a failed assertion.
std::string torch_message(const c10::Error& error) {
  std::string message = error.what_without_backtrace();
  const size_t size = message.find("you tried to allocate");
  if (size == std::string::npos) return message;
  return "out of memory: " + message.substr(size, message.find('.', size) - size) +
         "; make the network or the batch smaller";
}

// Called while an error is being handled. On several processes it ends them all, with one message.
int end_with_error(const Communicator& ranks, const char* message, int status) {
  bool together = false;
  try {
    throw;
  } catch (const Together&) {
    together = true;
  } catch (...) {
    together = false;
  }
  end_progress();
  if (together && ranks.rank() != 0) return status;
  // If every rank has hit the same error, this delay lets rank 0 abort before the others print it.
  if (ranks.rank() != 0) std::this_thread::sleep_for(std::chrono::seconds(3));
  std::cerr << "snn: " + printable_message(message) + '\n';
  if (!together && ranks.size() > 1) ranks.abort(status);
  return status;
}

}  // namespace
}  // namespace snn::app

int main(int argc, char** argv) {
  using namespace snn::app;
  survive_file_signals();
  Common common;
  const auto fail = [&](const char* message, int status) {
    return end_with_error(*common.ranks, message, status);
  };
  try {
    return run_command_line(argc, argv, common);
  } catch (const snn::RunError& error) {
    return fail(error.what(), kFailed);
  } catch (const snn::Error& error) {
    return fail(error.what(), kBadInput);
  } catch (const c10::Error& error) {
    return fail(torch_message(error).c_str(), kFailed);
  } catch (const std::bad_alloc&) {
    return fail("out of memory", kFailed);
  } catch (const std::exception& error) {
    return fail(error.what(), kFailed);
  }
}
