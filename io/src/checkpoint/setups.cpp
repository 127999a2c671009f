#include "checkpoint/setups.h"

#include "snn/core/network.h"

namespace snn {
namespace {

// Calls `visit` with each module and its saved setup. Files from before that key give no calls.
template <class Visit>
void for_each_setup(torch::nn::Module& network, const Value& contents, const Visit& visit) {
  const Value* saved = contents.find("setup");
  if (!saved) return;
  std::unordered_map<std::string, Setup> setups;
  for (const Value::Dict::value_type& item : saved->as<Value::Dict>()) {
    const std::string& path = item.first;
    const Value& value = item.second;
    const auto dt = value.at("dt").as<double>();
    if (!(dt > 0 && std::isfinite(dt))) throw FileError("the dt of '", path, "' is ", dt);
    setups[path] = {dt, value.at("own_dt").as<bool>(), value.at("exact").as<bool>(),
                    value.at("interrupted").as<bool>()};
  }
  for (const auto& [path, module] : spiking_modules(network)) visit(path, *module, setups[path]);
}

// A description cannot state the dt of a type without that option, and none of those uses it.
bool has_a_step_length(Module& module) {
  const OptionSet* options = Internals::options_of(module);
  return !options || find_option(*options, "dt");
}

}  // namespace

Value save_setups(torch::nn::Module& network) {
  Value::Dict setups;
  for (const auto& [path, module] : spiking_modules(network)) {
    const Setup setup = Internals::setup_of(*module);
    if (setup == Setup()) continue;
    setups.emplace_back(path, Value::Dict{{"dt", setup.dt},
                                          {"own_dt", setup.own_dt},
                                          {"exact", setup.exact},
                                          {"interrupted", setup.interrupted}});
  }
  return setups;
}

void rebuild_setups(Module& network, const Value& contents) {
  for_each_setup(network, contents, [](const std::string&, Module& module, const Setup& setup) {
    Internals::restore_setup(module, setup);
  });
}

void check_setups(torch::nn::Module& network, const Value& contents) {
  for_each_setup(
      network, contents, [](const std::string& path, Module& module, const Setup& setup) {
        if (module.dt() == setup.dt || !has_a_step_length(module)) return;
        throw FileError(path.empty() ? "it" : "'" + path + "'", " was saved with dt = ", setup.dt,
                        " ms, and now has ", module.dt(),
                        "; call set_dt first or, to take only the weights, load_state_dict");
      });
}

void finish_restore(torch::nn::Module& network, const Value& contents,
                    const std::function<bool(const std::string& path)>& was_restored) {
  std::vector<Module*> left_out;
  Clock now;
  for (const auto& [path, module] : spiking_modules(network)) {
    Internals::was_restored(*module, false);
    if (module->as<NetworkImpl>()) continue;  // a container's own clock counts no steps
    if (!was_restored(path)) {
      left_out.push_back(module);
    } else if (std::pair(module->clock().step, module->clock().sample) >
               std::pair(now.step, now.sample)) {
      now = module->clock();
    }
  }
  for (Module* module : left_out) {
    Clock& clock = Internals::clock(*module);
    clock = {clock.stream, now.sample, now.step, now.batch};
  }
  for_each_setup(network, contents, [](const std::string&, Module& module, const Setup& setup) {
    Internals::was_restored(module, setup.interrupted);
  });
}

}  // namespace snn
