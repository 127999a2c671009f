#include "command.h"

#include "console.h"
#include "signals.h"

namespace snn::app {
namespace {

// Here as everywhere: the flag, then the environment, then the default.
std::string data_root(const std::string& flag) {
  const char* variable = std::getenv("SNN_DATA");
  return !flag.empty() ? flag : variable != nullptr && *variable != '\0' ? variable : "data";
}

}  // namespace

torch::Device Common::device() const { return choose_device(device_name, *ranks); }

RunContext Common::context() const {
  return {.data = data_root(data),
          .device = device(),
          .ranks = ranks,
          .on_start = [alone = ranks->size() ==
                               1](const auto& /*folder*/) { catch_stop_signals(alone); },
          .on_message = say,
          .on_progress = show_progress,
          .should_stop = stop_requested};
}

Config Common::adjust(Config config) const {
  for (const auto& assignment : assignments) config.set(assignment);
  if (seed) config.set(concat("seed=", *seed));
  const Description part = config.tree().value("data", Description());
  if (!data.empty() && part.is_object() && !part.value("path", Description()).is_null()) {
    warn_once(
        "--data is the root for a data.name, so it has no effect on this config's data.path; "
        "change that with --set data.path=FOLDER");
  }
  return config;
}

Description Common::settings() const {
  Config config(Description::object(), "--set");
  for (const auto& assignment : assignments) config.set(assignment);
  return config.tree();
}

NirOptions Common::nir_options() const {
  Config config({{"nir", Description::object()}}, "--set");
  for (const auto& assignment : assignments) {
    if (!assignment.starts_with("nir.")) {
      throw Error("--set ", assignment, ": a saved network takes only nir.dt, nir.reset and the ",
                  "other options of `snn list nir`");
    }
    config.set(assignment);
  }
  return config.read("nir", NirOptions::from);
}

Config Common::load_config(const std::string& name) const {
  namespace fs = std::filesystem;
  const fs::path path = name;
  if (fs::is_regular_file(path) || path.has_parent_path()) return adjust(Config(path));
  std::vector<std::string> shipped;
  std::error_code none;
  for (const auto& entry : fs::directory_iterator(shipped_configs(), none)) {
    if (entry.is_directory()) continue;
    if (entry.path().filename() == path || entry.path().stem() == path) {
      return adjust(Config(entry.path()));
    }
    shipped.push_back(entry.path().stem());
  }
  std::sort(shipped.begin(), shipped.end());
  throw FileError(name, ": neither a file nor a shipped config", suggest(path.stem(), shipped));
}

std::vector<Config> Common::load_versions(const std::string& name) const {
  namespace fs = std::filesystem;
  std::vector<Config> versions;
  const auto add = [&](const fs::path& file) {
    try {
      versions.push_back(load_config(file));
    } catch (const Error&) {  // NOLINT(bugprone-empty-catch): a --set may fit only other versions
    }
  };
  add(name);
  std::error_code none;
  if (!fs::is_regular_file(name) && !fs::path(name).has_parent_path()) {
    for (const auto& release : fs::directory_iterator(shipped_configs() / "earlier", none))
      add(release.path() / fs::path(name).replace_extension(".yaml"));
  }
  return versions.empty() ? std::vector{load_config(name)} : versions;
}

void Command::print(const Description& result, std::ostream& out) const {
  for (const auto& item : result.items()) {
    const Description& value = item.value();
    out << item.key() << ": ";
    if (value.is_string()) {
      out << value.get<std::string>() << '\n';
    } else if (value.is_number_float()) {
      out << value.get<double>() << '\n';
    } else {
      out << value.dump() << '\n';
    }
  }
}

std::vector<CommandType>& command_types() {
  static std::vector<CommandType> types;
  return types;
}

std::filesystem::path shipped_configs() {
  std::error_code none;
  return std::filesystem::read_symlink("/proc/self/exe", none).parent_path().parent_path() /
         "share/snn/configs";
}

}  // namespace snn::app
