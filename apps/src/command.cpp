#include "command.h"

#include "console.h"

namespace snn::app {

torch::Device Common::device() const { return choose_device(device_name, *Communicator::world()); }

RunContext Common::context() const {
  return {.data = data.empty() ? "data" : data,
          .device = device(),
          .ranks = Communicator::world(),
          .on_start = [](const std::filesystem::path& /*folder*/) { catch_stop_signals(); },
          .on_message = say,
          .on_progress = show_progress,
          .should_stop = stop_requested};
}

Config Common::adjust(Config config) const {
  for (const auto& assignment : assignments) config.set(assignment);
  if (seed) config.set(concat("seed=", *seed));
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
      throw Error(
          "--set ", assignment,
          ": a saved network takes only nir.dt, nir.reset, nir.integrator and nir.input_shape");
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
    if (entry.path().filename() == path || entry.path().stem() == path) {
      return adjust(Config(entry.path()));
    }
    shipped.push_back(entry.path().stem());
  }
  std::sort(shipped.begin(), shipped.end());
  throw FileError(name, ": neither a file nor a shipped config", suggest(path.stem(), shipped));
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
      out << value.dump(-1, ' ', false, Description::error_handler_t::replace) << '\n';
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
